"""What the controller and the plant need of a broker."""

from typing import NamedTuple, Protocol


class Message(NamedTuple):
    topic: str
    payload: bytes


class Replayed(Message):
    """A message that the broker had retained from before the subscription."""


class Bus(Protocol):
    """One client's connection. Messages wait until asked for, so no user code runs on a network thread."""

    @property
    def connected(self) -> bool: ...

    @property
    def connections(self) -> int:
        """How often it has connected. When this rises, publish again whatever should be retained."""

    def subscribe(self, topic_filter: str) -> None:
        """Receive what matches an MQTT filter, beginning with what is retained. Lasts across reconnections."""

    def publish(self, topic: str, payload: bytes, *, retain: bool = False) -> None:
        """Send now or never: a message that is published while disconnected would be stale on arrival."""

    def receive(self, timeout: float = 0.0) -> list[Message]:
        """Everything that has arrived, oldest first, after waiting up to `timeout` seconds for the first."""


class BusWrapper:
    """A `Bus` that passes everything on to another. A subclass overrides what it changes."""

    def __init__(self, bus: Bus) -> None:
        self._bus = bus

    @property
    def connected(self) -> bool:
        return self._bus.connected

    @property
    def connections(self) -> int:
        return self._bus.connections

    def subscribe(self, topic_filter: str) -> None:
        self._bus.subscribe(topic_filter)

    def publish(self, topic: str, payload: bytes, *, retain: bool = False) -> None:
        self._bus.publish(topic, payload, retain=retain)

    def receive(self, timeout: float = 0.0) -> list[Message]:
        return self._bus.receive(timeout)
