"""All that one cycle knows, frozen. With the site's files it is enough to solve the cycle again."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from controller.site import Site
from controller.site.timegrid import TimeGrid
from controller.solve.model.problem import Problem, State, build_problem
from telemetry import signals

_GRID = TypeAdapter(TimeGrid)
_STATE = TypeAdapter(State)


@dataclass(frozen=True)
class Snapshot:
    grid: TimeGrid
    state: State
    forecasts: dict[str, np.ndarray]
    estimated: dict[str, str]  # by signal, the method that filled in what was neither measured nor supplied

    def problem(self, site: Site) -> Problem:
        return build_problem(site, self.grid, self.forecasts, self.state)

    def shortened(self, steps: int) -> "Snapshot":
        """For simulating its first steps, which needs no margins."""
        return replace(
            self,
            grid=replace(self.grid, steps=min(steps, self.grid.steps)),
            state=replace(self.state, margins={}),
            forecasts={signal: values[:steps] for signal, values in self.forecasts.items()},
        )

    def to_json(self) -> dict[str, Any]:
        return {
            "grid": _GRID.dump_python(self.grid, mode="json"),
            "state": _STATE.dump_python(self.state, mode="json"),
            "forecasts": {signal: values.tolist() for signal, values in self.forecasts.items()},
            "estimated": self.estimated,
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Snapshot":
        forecasts = {signal: np.array(values, dtype=float) for signal, values in stored["forecasts"].items()}
        grid, state = _GRID.validate_python(stored["grid"]), _STATE.validate_python(stored["state"])
        return cls(grid, state, forecasts, stored["estimated"])


def end_targets(site: Site) -> dict[str, float]:
    """The files' initial state. A target that followed the measurement would follow its every drift, up or down."""
    targets = {signals.tank_level(tank.id): tank.initial_level for tank in site.tanks}
    for name, der in site.ders:
        targets |= signals.named(der.kind, name, der.end_targets())
    return targets
