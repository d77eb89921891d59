"""What was taken from each source that has a daily limit, as the plans that were sent expected it."""

from collections.abc import Mapping
from datetime import datetime, timedelta
from typing import NamedTuple

from controller.loop.dispatch import Dispatch

COUNTS_FOR = timedelta(hours=24)


class Draw(NamedTuple):
    start: datetime
    end: datetime
    flow_lps: float


class Draws:
    def __init__(self, by_source: Mapping[str, list[Draw]]) -> None:
        self.by_source = dict(by_source)

    def add(self, dispatch: Dispatch) -> None:
        """A step draws until its setpoints expire, or the next ones replace them."""
        water, series = dispatch.schedule.problem.site.config.water, dispatch.schedule.plan["series"]
        for source in water.sources if water else ():
            if flows := series.get(f"source/{source}/flow_lps"):
                draw = Draw(dispatch.valid_from, dispatch.valid_until, flows[dispatch.step])
                self.by_source[source] = [*self._day_before(source, draw.start), draw]

    def volumes(self, now: datetime) -> dict[str, tuple[tuple[datetime, float], ...]]:
        """The end and the m³ of each draw in the last 24 hours."""
        return {
            source: tuple(
                (end, flow_lps * (end - start).total_seconds() / 1000)
                for start, end, flow_lps in self._day_before(source, now)
            )
            for source in self.by_source
        }

    def _day_before(self, source: str, now: datetime) -> list[Draw]:
        draws = self.by_source.get(source, [])
        cut = (Draw(max(start, now - COUNTS_FOR), min(end, now), flow_lps) for start, end, flow_lps in draws)
        return [draw for draw in cut if draw.start < draw.end]
