# A leader and a standby for one site. The broker and PostgreSQL are your own.
# docs/deploy.md makes the ConfigMap owpf-site and the Secret owpf-secrets.
apiVersion: v1
kind: Service
metadata:
  name: owpf
spec:
  clusterIP: None # each daemon has its own console and metrics, at owpf-0.owpf and owpf-1.owpf
  selector: { app.kubernetes.io/name: owpf }
  ports:
    - { name: http, port: 8080, targetPort: http }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: owpf
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/name: owpf }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: owpf
spec:
  serviceName: owpf
  replicas: 2
  podManagementPolicy: Parallel
  minReadySeconds: 30
  selector:
    matchLabels: { app.kubernetes.io/name: owpf }
  template:
    metadata:
      labels: { app.kubernetes.io/name: owpf }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false # they would be variables that begin with OWPF_
      nodeSelector: { kubernetes.io/arch: amd64 }
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: { app.kubernetes.io/name: owpf }
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: daemon
          image: owpf:0.1.0
          args: [run, /site/site.toml] # a real site begins with --shadow
          env:
            - { name: OWPF_BROKER, value: "mqtts://daemon@mosquitto:8883" }
            - { name: OWPF_BROKER_CA_FILE, value: /secrets/ca.pem }
            - { name: OWPF_BROKER_PASSWORD_FILE, value: /secrets/daemon.password }
            - { name: OWPF_DATABASE, value: "postgresql://owpf@postgres:5432/owpf?sslmode=require" }
            - { name: OWPF_DATABASE_PASSWORD_FILE, value: /secrets/database.password }
            - { name: OWPF_CONSOLE_TOKEN_FILE, value: /secrets/console.token }
          ports:
            - { name: http, containerPort: 8080 }
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 15
            timeoutSeconds: 10
            failureThreshold: 4
          # Not /readyz: a standby never passes that, so a rolling update would wait for ever.
          readinessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 10
          resources:
            requests: { cpu: 500m, memory: 1Gi }
            limits: { memory: 2Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: site, mountPath: /site, readOnly: true }
            - { name: secrets, mountPath: /secrets, readOnly: true }
            - { name: spool, mountPath: /var/lib/owpf }
            - { name: scratch, mountPath: /tmp }
      volumes:
        - name: site
          configMap: { name: owpf-site }
        - name: secrets
          secret: { secretName: owpf-secrets, defaultMode: 288 } # 0440
        - name: scratch
          emptyDir: { sizeLimit: 1Gi }
  volumeClaimTemplates:
    - metadata:
        name: spool
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 2Gi }
