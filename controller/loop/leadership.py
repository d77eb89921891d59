"""Which daemon commands the site: the one with the highest epoch."""

from datetime import datetime, timedelta

from telemetry.messages import MAX_EPOCH


class Leadership:
    """A daemon claims an epoch above all that it knows when it first commands, and gives it up on seeing a higher.

    It then keeps silent for as long as the other is heard, and `patience` more.
    """

    def __init__(self, last_epoch: int, patience: timedelta) -> None:
        self.epoch: int | None = None
        self.highest = last_epoch
        self._patience = patience
        self._rival_heard_at: datetime | None = None

    def hear(self, epoch: int, now: datetime) -> None:
        outbid = self.epoch is not None and epoch > self.epoch
        if outbid or (self.superseded(now) and epoch >= self.highest):
            self.epoch, self._rival_heard_at = None, now
        self.highest = max(self.highest, epoch)

    def superseded(self, now: datetime) -> bool:
        return self.epoch is None and self._rival_heard_at is not None and now < self._rival_heard_at + self._patience

    def claim(self) -> int:
        self.epoch = self.highest = min(self.highest + 1, MAX_EPOCH)
        return self.epoch
