"""The changes of one station's mode in one step that keep the rules on starting and stopping."""

from dataclasses import dataclass

import numpy as np

from controller.solve.scheduling.station.switching_constraints import SwitchingConstraints
from controller.solve.scheduling.stations import Station


@dataclass(frozen=True)
class Changes:
    """Arrays with an entry for each change, in order of step."""

    station: np.ndarray
    step: np.ndarray
    mode: np.ndarray
    switched: np.ndarray  # change × actuator
    adds_start: np.ndarray
    start_cost: np.ndarray
    reach: np.ndarray  # steps within which another change to the same pump might break a rule

    def __len__(self) -> int:
        return len(self.step)

    def __getitem__(self, rows: np.ndarray) -> "Changes":
        return Changes(*(values[rows] for values in vars(self).values()))

    def conflicts(self, change: int) -> np.ndarray:
        """The changes that cannot safely be made together with this one, itself included."""
        apart = np.abs(self.step - self.step[change])
        alters_starts = self.adds_start | (self.start_cost != 0)  # which are counted by the day, and so do not add up
        is_close = (apart <= self.reach[change]) | (alters_starts & alters_starts[change])
        shares_a_pump = self.switched[:, self.switched[change]].any(axis=1)
        return np.asarray((self.station == self.station[change]) & (apart == 0) | shares_a_pump & is_close)

    def applied(self, on: np.ndarray) -> np.ndarray:
        on = on.copy()
        np.logical_xor.at(on, self.step, self.switched)
        return on


def single_changes(stations: list[Station], rules: list[SwitchingConstraints], on: np.ndarray) -> Changes:
    """A step takes the mode of a step beside it, or one member switches."""
    parts = []
    for number, (station, switching) in enumerate(zip(stations, rules, strict=True)):
        own, present = on[:, station.columns], station.modes_of(on)
        differs = own[:, None] != station.modes
        beside = np.c_[np.r_[present[:1], present[:-1]], np.r_[present[1:], present[-1:]]]
        is_beside = (beside[:, :, None] == np.arange(len(station.modes))).any(axis=1)
        count = differs.sum(axis=2)
        steps, modes = np.nonzero(((count == 1) | is_beside & (count > 0)) & ~switching.is_against_holds)
        schedules = np.repeat(own[None], len(steps) + 1, axis=0)
        schedules[np.arange(len(steps)) + 1, steps] = station.modes[modes]
        broken, starts, start_cost = switching.judge(schedules)
        switched = np.zeros((len(steps), on.shape[1]), dtype=bool)
        switched[:, station.columns] = differs[steps, modes]
        numbers, reach = np.full(len(steps), number), np.full(len(steps), switching.longest_lock_steps)
        changes = Changes(
            numbers, steps, modes, switched, starts[1:] > starts[0], start_cost[1:] - start_cost[0], reach
        )
        parts.append(changes[broken[1:] <= broken[0]])
    joined = Changes(*map(np.concatenate, zip(*(vars(each).values() for each in parts), strict=True)))
    return joined[np.argsort(joined.step, kind="stable")]
