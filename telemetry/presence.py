"""A connection that carries nothing but a will."""

import threading
from typing import Self

from telemetry.address import BrokerAddress
from telemetry.bus import Message
from telemetry.mqtt import MqttBus

CLOSING_SECONDS = 1.0


class Presence:
    """MQTT fixes a will when it connects. On a connection of its own, it can change while no reading is missed."""

    def __init__(self, address: BrokerAddress) -> None:
        self._address = address
        self._will: Message | None = None
        self._bus: MqttBus | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._withdraw(CLOSING_SECONDS)

    @property
    def connected(self) -> bool:
        return self._bus is not None and self._bus.connected

    def leave(self, will: Message) -> None:
        """In place of the last, which will not be sent."""
        if will != self._will:
            self._withdraw(0.0)
            self._will, self._bus = will, MqttBus(self._address, will).__enter__()

    def _withdraw(self, seconds: float) -> None:
        if self._bus:
            # Closing waits for any attempt to connect.
            closing = threading.Thread(target=self._bus.__exit__, daemon=True)
            closing.start()
            closing.join(seconds)
