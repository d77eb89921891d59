"""All that one cycle knows, frozen. With the site's files it is enough to solve the cycle again."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np

from controller.loop.switching import histories_from_json, histories_to_json
from controller.site import Site
from controller.site.timegrid import TimeGrid, iso
from controller.solve.problem import Problem, State, build_problem


@dataclass(frozen=True)
class Snapshot:
    grid: TimeGrid
    state: State
    forecasts: dict[str, np.ndarray]
    estimated: list[str]  # the signals that were neither measured nor forecast, but filled in

    def problem(self, site: Site) -> Problem:
        return build_problem(site, self.grid, self.forecasts, self.state)

    def to_json(self) -> dict[str, Any]:
        return {
            "start": iso(self.grid.start),
            "step_minutes": self.grid.step_minutes,
            "steps": self.grid.steps,
            "skipped_seconds": self.grid.skipped_seconds,
            "readings": dict(self.state.readings),
            "end_targets": dict(self.state.end_targets),
            "pumps": histories_to_json(self.state.pumps),
            "forecasts": {signal: values.tolist() for signal, values in self.forecasts.items()},
            "estimated": self.estimated,
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Snapshot":
        start = datetime.fromisoformat(stored["start"])
        return cls(
            TimeGrid(start, stored["step_minutes"], stored["steps"], stored["skipped_seconds"]),
            State(stored["readings"], stored["end_targets"], histories_from_json(stored["pumps"])),
            {signal: np.array(values, dtype=float) for signal, values in stored["forecasts"].items()},
            stored["estimated"],
        )


def end_targets(site: Site) -> dict[str, float]:
    """The files' initial state. A target that followed the measurement would follow its every drift, up or down."""
    levels = {f"tank/{tank.id}/level_m": tank.initial_level for tank in site.tanks}
    return levels | {f"battery/{name}/energy_kwh": battery.start_kwh for name, battery in site.batteries.items()}
