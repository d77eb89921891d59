"""Two clients of a real broker that never run ahead of each other's messages, as simulated time needs."""

from collections.abc import Iterator
from contextlib import contextmanager

from telemetry.address import BrokerAddress
from telemetry.bus import Bus, BusWrapper, Message
from telemetry.mqtt import MqttBus

_RESEND_SECONDS = 1.0


@contextmanager
def lockstep_buses(address: BrokerAddress) -> Iterator[tuple[Bus, Bus]]:
    with MqttBus(address) as first, MqttBus(address) as second:
        while not (first.wait_until_connected(_RESEND_SECONDS) and second.wait_until_connected(_RESEND_SECONDS)):
            pass
        one, other = _LockstepBus(first, "lockstep/1"), _LockstepBus(second, "lockstep/2")
        one.peer, other.peer = other, one
        yield one, other


class _LockstepBus(BusWrapper):
    """`receive` has the peer publish a mark and waits for it: what the peer sent earlier comes earlier."""

    peer: "_LockstepBus"

    def __init__(self, bus: Bus, mark_topic: str) -> None:
        super().__init__(bus)
        self._mark_topic = mark_topic
        self._published = 0
        self._caught_up_to: int | None = None

    def publish(self, topic: str, payload: bytes, *, retain: bool = False) -> None:
        self._published += 1
        self._bus.publish(topic, payload, retain=retain)

    def receive(self, timeout: float = 0.0) -> list[Message]:
        if self._caught_up_to is None:  # the last subscription, so that a mark also shows that the others are in place
            self._bus.subscribe(self._mark_topic)
        messages = self._bus.receive(timeout)
        if self._caught_up_to != self.peer._published:
            self._caught_up_to = self.peer._published
            messages += self._receive_up_to(Message(self._mark_topic, str(self._caught_up_to).encode()))
        return [message for message in messages if message.topic != self._mark_topic]

    def _receive_up_to(self, mark: Message) -> list[Message]:
        messages: list[Message] = []
        while True:
            self.peer._bus.publish(*mark, retain=True)
            while arrived := self._bus.receive(_RESEND_SECONDS):
                messages += arrived
                if mark in arrived:
                    return messages
