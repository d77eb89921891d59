"""Keeps the broker's retained setpoints, plan and status true."""

import json
from datetime import datetime

from controller.loop.dispatch import Dispatch
from controller.site import Site
from telemetry.bus import Bus, Message
from telemetry.messages import Status
from telemetry.topics import Role, Topics


def will(site: Site, role: Role | None = None) -> Message:
    """What the broker is to say for a daemon that vanishes."""
    return Message(Topics(site.name, role).status, Status(online=False).encode())


class Publisher:
    def __init__(self, bus: Bus, topics: Topics) -> None:
        self._bus = bus
        self._topics = topics
        self._dispatch: Dispatch | None = None
        self._status: Status | None = None

    def send(self, dispatch: Dispatch) -> None:
        self._dispatch = dispatch
        for device, setpoint in dispatch.setpoints().items():
            self._bus.publish(self._topics.setpoint(*device), setpoint.encode(), retain=True)
        self._bus.publish(self._topics.plan, json.dumps(dispatch.schedule.plan).encode(), retain=True)

    def report(self, status: Status, now: datetime) -> None:
        """Publish the status if it has changed."""
        if status != self._status:
            self._status = status
            self._bus.publish(self._topics.status, status.model_copy(update={"time": now}).encode(), retain=True)

    def restore(self, epoch: int | None, now: datetime) -> None:
        """The broker has lost what was retained, or someone has written over it."""
        self._status = None
        if self._dispatch and self._dispatch.epoch == epoch and now < self._dispatch.valid_until:
            self.send(self._dispatch)
