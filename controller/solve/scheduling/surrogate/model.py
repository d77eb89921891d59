"""A fast model of each step: exact for each station's modes, and linear in tank levels until a tank is full."""

from dataclasses import dataclass, replace

import numpy as np

from controller.solve.scheduling import tuning
from controller.solve.scheduling.stations import Station
from controller.solve.scheduling.surrogate.float_switches import SwitchModel
from controller.solve.scheduling.surrogate.step_outputs import StepOutputs
from controller.solve.simulate.water import WaterRun


@dataclass(frozen=True)
class Surrogate:
    """outputs = `base` + Σ `effects`[station][mode] + levels · `slope` + Σ metres refused × `refusal`[tank], by step.

    A full tank shuts, and the water that it refuses goes elsewhere or is not pumped. What that does depends on the mode
    of the tank's `owner`, the station that fills it most. Float switches add their own effects.
    """

    outputs: StepOutputs
    stations: list[Station]
    base: np.ndarray
    effects: list[np.ndarray]  # by station: step × mode × output
    slope: np.ndarray  # step × tank × output
    owner: np.ndarray
    refusal: list[np.ndarray]  # by tank: step × mode × output
    refused: np.ndarray  # step × tank, in the run that the model is anchored to
    switches: SwitchModel

    def effect(self, station: int, on: np.ndarray) -> np.ndarray:
        return np.asarray(self.effects[station][np.arange(len(on)), self.stations[station].modes_of(on)])

    def filling(self, station: int) -> np.ndarray:
        """The metres a step that the station adds to each tank with all of its members on."""
        effects = self.effects[station][..., self.outputs.rise]
        return np.asarray(np.median(effects[:, -1] - effects[:, 0], axis=0))

    def refusal_under(self, on: np.ndarray) -> np.ndarray:
        """step × tank × output"""
        modes = [station.modes_of(on) for station in self.stations]
        result = np.zeros(self.slope.shape)
        for tank, (owner, refusal) in enumerate(zip(self.owner, self.refusal, strict=True)):
            result[:, tank] = refusal[np.arange(len(on)), modes[owner]]
        return result

    def anchored(self, run: WaterRun, at_full_tanks: bool = True) -> "Surrogate":
        """The same model, moved so that it is exact along this run.

        Its error in a step that fills a tank misleads it about schedules that do not, so that is taken only
        `at_full_tanks`.
        """
        outputs, opening, on = self.outputs, run.levels[:-1], run.commands.on
        switches = self.switches.anchored(run)
        base = self.base + np.einsum("ts,tsy->ty", switches.share, switches.effect)
        predicted = base + np.einsum("tk,tky->ty", opening, self.slope)
        predicted += sum(self.effect(station, on) for station in range(len(self.stations)))
        refusal, refused = self.refusal_under(on), np.zeros(opening.shape)
        was_full = run.highest_levels > outputs.top - tuning.INSIDE_M
        for tank in [*range(len(outputs.top))] * tuning.REFUSAL_PASSES:
            excess = np.maximum(opening[:, tank] + predicted[:, tank] - outputs.top[tank], 0) * was_full[:, tank]
            predicted += excess[:, None] * refusal[:, tank]
            refused[:, tank] += excess
        error = outputs.of_run(run) - predicted
        # A step in which a tank runs dry says nothing about any plan worth having, unless that cannot be helped.
        is_empty = run.lowest_levels < outputs.bottom + 1e-4
        error[(is_empty & (outputs.lowest > outputs.bottom)).any(axis=1) | ~run.balanced] = 0
        if outputs.problem.pressure_driven:
            error[:, outputs.rise] *= ~is_empty
        error[was_full.any(axis=1) & (not at_full_tanks)] = 0
        effects = self._with_rest_in_range(on, outputs.of_run(run))
        return replace(self, base=base + error, effects=effects, refused=refused, switches=switches)

    def _with_rest_in_range(self, on: np.ndarray, actual: np.ndarray) -> list[np.ndarray]:
        """Stopping a station always mends a breach of its pumps' ranges, even one that was not measured."""
        effects = list(self.effects)
        for place, station in self.outputs.range_rooms:
            members, steps = self.stations[station], np.flatnonzero(actual[:, place] < 0)
            if len(steps) and not members.modes[0].any():
                effects[station] = own = effects[station].copy()
                present = own[steps, members.modes_of(on[steps]), place]
                own[steps, 0, place] = present + tuning.AMPLE_DUTY_ROOM_M - actual[steps, place]
        return effects
