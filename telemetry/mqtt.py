"""The `Bus` on a real broker: MQTT 3.1.1 at QoS 1, through paho."""

import logging
import secrets
import sys
import threading
from collections.abc import Collection
from contextlib import suppress
from typing import Self

from paho.mqtt.client import Client, ConnectFlags, DisconnectFlags, MQTTMessage, MQTTMessageInfo, MQTTv311
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from telemetry.address import BrokerAddress
from telemetry.bus import Message, Replayed
from telemetry.inbox import Inbox
from telemetry.messages import MAX_PAYLOAD_BYTES

log = logging.getLogger(__name__)

QOS = 1
KEEPALIVE_SECONDS = 30
MAX_RETRY_SECONDS = 10
FLUSH_SECONDS = 3
MAX_PACKET_BYTES = MAX_PAYLOAD_BYTES + 70_000  # with room for the longest topic


class _BoundedClient(Client):
    """paho would hold all of a message, up to 256 MB. This one keeps only enough to show that it is too large."""

    def _sock_recv(self, bufsize: int) -> bytes:
        del self._in_packet["packet"][MAX_PACKET_BYTES:]
        return super()._sock_recv(min(bufsize, 65_536))


class MqttBus:
    """Connects in the background from `with` onwards, and keeps reconnecting. The will is retained.

    No flood on other topics keeps the latest message on a `vital` one from its reader.
    """

    def __init__(self, address: BrokerAddress, will: Message | None = None, vital: Collection[str] = ()) -> None:
        self.connections = 0
        self._address = address
        self._purpose = ", to leave a will" if will else ""
        self._online = threading.Event()
        self._filters: list[str] = []
        self._subscribing = threading.Lock()
        self._inbox = Inbox(vital)
        self._last_sent: MQTTMessageInfo | None = None
        self._last_complaint = ""
        self._closing = False

        # Two clients with one id would evict each other.
        client = _BoundedClient(CallbackAPIVersion.VERSION2, client_id=f"owpf{secrets.token_hex(8)}", protocol=MQTTv311)
        client.suppress_exceptions = True  # otherwise one kills the network thread, and nothing shows it
        client.reconnect_delay_set(1, MAX_RETRY_SECONDS)
        if address.tls:
            client.tls_set_context(address.certificates.context())
        if address.username:
            client.username_pw_set(address.username, address.password)
        if will:
            client.will_set(will.topic, will.payload, QOS, retain=True)
        client.on_connect = self._on_connect
        client.on_connect_fail = self._on_connect_fail
        client.on_disconnect = self._on_disconnect
        client.on_message = self._on_message
        self._client = client

    def __enter__(self) -> Self:
        self._client.connect_async(self._address.host, self._address.port, KEEPALIVE_SECONDS)
        self._client.loop_start()
        return self

    def __exit__(self, *_: object) -> None:
        """Deliver what was published, then say goodbye, after which the broker sends no will."""
        self._closing = True
        if self.connected and self._last_sent:
            with suppress(RuntimeError, ValueError):  # paho's ways of saying that it was never sent
                self._last_sent.wait_for_publish(FLUSH_SECONDS)
        self._client.disconnect()
        self._client.loop_stop()

    @property
    def connected(self) -> bool:
        return self._online.is_set()

    def wait_until_connected(self, timeout: float) -> bool:
        return self._online.wait(timeout)

    def subscribe(self, topic_filter: str) -> None:
        with self._subscribing:
            self._filters.append(topic_filter)
            connected = self.connected
        if connected:
            self._client.subscribe(topic_filter, QOS)

    def publish(self, topic: str, payload: bytes, *, retain: bool = False) -> None:
        if self.connected:
            self._last_sent = self._client.publish(topic, payload, QOS, retain)

    def receive(self, timeout: float = 0.0) -> list[Message]:
        return self._inbox.take(timeout)

    def _on_connect(
        self, client: Client, _data: None, _flags: ConnectFlags, reason: ReasonCode, _properties: Properties | None
    ) -> None:
        if reason.is_failure:
            self._complain(f"refused the connection ({reason}); check the user name and password")
            return
        # paho is about to resend what the last connection left unacknowledged, and has no public way to forget it.
        with client._out_message_mutex:
            client._out_messages.clear()
            client._inflight_messages = 0
        self._last_sent = None
        with self._subscribing:
            for topic_filter in self._filters:
                client.subscribe(topic_filter, QOS)
            self._online.set()
            self.connections += 1
        self._last_complaint = ""
        log.info("Connected to the broker at %s%s", self._address, self._purpose)

    def _on_connect_fail(self, _client: Client, _data: None) -> None:
        self._complain(f"cannot be reached ({sys.exception()})")  # paho calls this from its `except` block

    def _on_disconnect(
        self, _client: Client, _data: None, _flags: DisconnectFlags, _reason: ReasonCode, _properties: Properties | None
    ) -> None:
        self._online.clear()
        if not self._closing and not self._last_complaint:
            self._complain("closed the connection")

    def _on_message(self, _client: Client, _data: None, message: MQTTMessage) -> None:
        self._inbox.put((Replayed if message.retain else Message)(message.topic, bytes(message.payload)))

    def _complain(self, trouble: str) -> None:
        if trouble != self._last_complaint:
            log.warning("The broker at %s %s. Still trying", self._address, trouble)
        self._last_complaint = trouble
