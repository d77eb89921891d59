# Run ./make-secrets first. docs/deploy.md has the rest.
name: owpf

x-confined: &confined
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local # it rotates

x-owpf: &owpf
  <<: *confined
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  platform: linux/amd64 # EPANET has no wheel for ARM Linux
  init: true
  tmpfs: [/tmp]

services:
  daemon:
    <<: *owpf
    command: [run, /site/site.toml] # a real site begins with --shadow
    environment:
      OWPF_BROKER: mqtts://daemon@mosquitto:8883
      OWPF_BROKER_CA_FILE: /run/secrets/ca.pem
      OWPF_BROKER_PASSWORD_FILE: /run/secrets/daemon.password
      OWPF_DATABASE: postgresql://owpf@postgres:5432/owpf
      OWPF_DATABASE_PASSWORD_FILE: /run/secrets/database.password
      OWPF_CONSOLE_TOKEN_FILE: /run/secrets/console.token
    secrets: [ca.pem, daemon.password, database.password, console.token]
    volumes:
      - ${SITE_FOLDER:-../owpf/examples/cohen13}:/site:ro
      - spool:/var/lib/owpf
    ports: ["127.0.0.1:8080:8080"]
    networks: [default, history]
    stop_grace_period: 30s
    # Not on their health: the daemon must come back while the database is down.
    depends_on: [mosquitto, postgres]

  plant:
    <<: *owpf
    profiles: [simulated]
    command: [sim, /site/site.toml]
    environment:
      OWPF_BROKER: mqtts://plant@mosquitto:8883
      OWPF_BROKER_CA_FILE: /run/secrets/ca.pem
      OWPF_BROKER_PASSWORD_FILE: /run/secrets/plant.password
    secrets: [ca.pem, plant.password]
    volumes:
      - ${SITE_FOLDER:-../owpf/examples/cohen13}:/site:ro
    healthcheck:
      disable: true
    depends_on: [mosquitto]

  mosquitto:
    <<: *confined
    image: eclipse-mosquitto:2.0
    user: "1883:1883"
    secrets: [broker.pem, broker.key, broker.passwords]
    volumes:
      - ./mosquitto:/mosquitto/config:ro
    ports: ["${BROKER_ADDRESS:-127.0.0.1}:8883:8883"]

  postgres:
    <<: *confined
    image: postgres:15
    user: postgres
    environment:
      POSTGRES_USER: owpf
      POSTGRES_PASSWORD_FILE: /run/secrets/database.password
    secrets: [database.password]
    volumes:
      - history:/var/lib/postgresql/data
    tmpfs: [/tmp, "/run/postgresql:mode=1777"]
    networks: [history]

networks:
  history:
    internal: true

volumes:
  history:
  spool:

secrets:
  ca.pem: { file: secrets/ca.pem }
  broker.pem: { file: secrets/broker.pem }
  broker.key: { file: secrets/broker.key }
  broker.passwords: { file: secrets/broker.passwords }
  daemon.password: { file: secrets/daemon.password }
  plant.password: { file: secrets/plant.password }
  database.password: { file: secrets/database.password }
  console.token: { file: secrets/console.token }
