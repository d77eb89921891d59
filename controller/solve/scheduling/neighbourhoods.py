"""Draws the search's next move: which stations to free, and how far they may go."""

from dataclasses import dataclass, replace

import numpy as np

from controller.solve.candidate import Candidate
from controller.solve.scheduling import tuning
from controller.solve.scheduling.diagnosis import is_hydraulic_failure
from controller.solve.scheduling.move_evaluator import MoveEvaluator
from controller.solve.scheduling.rescheduling import Move
from controller.solve.scheduling.surrogate.step_outputs import StepOutputs


@dataclass(frozen=True)
class Neighbourhoods:
    outputs: StepOutputs
    evaluator: MoveEvaluator
    random: np.random.Generator
    stations: int
    width: int  # of a typical beam
    is_warm: bool
    simulates_cheaply: bool

    @property
    def has_few_stations(self) -> bool:
        return self.stations <= tuning.ALL_STATIONS_AT_MOST

    def draw(self, best: Candidate, is_first: bool) -> Move:
        """The first moves are large: all stations, or those at fault."""
        random, evaluator, everything = self.random, self.evaluator, list(range(self.stations))
        change_penalty = random.choice(tuning.CHANGE_PENALTIES)
        if (is_first and not self.is_warm) or is_hydraulic_failure(self.outputs, best):
            stations, change_penalty = everything, 0.0
        elif best.penalty and random.random() < (1.0 if is_first else tuning.REPAIR_CHANCE):
            stations, change_penalty = evaluator.at_fault(best), random.choice(tuning.REPAIR_CHANGE_PENALTIES)
        elif self.has_few_stations and (is_first or random.random() < tuning.ALL_STATIONS_CHANCE):
            stations, change_penalty = everything, change_penalty / 3
        else:
            stations = [int(random.integers(self.stations))]
            for _ in range(random.choice(tuning.NEIGHBOUR_COUNTS)):
                if len(near := evaluator.influence.neighbours(stations)):
                    stations.append(int(random.choice(near)))
        if (
            self.is_warm
            and len(stations) > tuning.ALL_STATIONS_AT_MOST
            and not is_hydraulic_failure(self.outputs, best)
        ):
            stations = random.choice(stations, tuning.ALL_STATIONS_AT_MOST, replace=False).tolist()
        trust_fraction = min(evaluator.trust_fraction * random.uniform(*tuning.TRUST_SPREAD), 1.0)
        is_optimistic = not best.violations and random.random() < tuning.OPTIMISM_CHANCE
        optimism_m = random.uniform(0, tuning.MOST_OPTIMISM_M) if is_optimistic else 0.0
        width = int(self.width * random.uniform(*tuning.WIDTH_SPREAD))
        move = Move(
            stations, change_penalty, trust_fraction, width, optimism_m, int(random.integers(tuning.CUSHION_CHOICES))
        )
        if self.simulates_cheaply and not is_first and random.random() < tuning.EXACT_CHANCE:
            move = replace(
                move,
                change_penalty=0.0,
                trust_fraction=1.0,
                optimism_m=0.0,
                at_full_tanks=False,
                exact_width=max(width // 2, tuning.NARROWEST_EXACT),
            )
        if best.violations or self.is_warm or random.random() < tuning.PLAIN_CHANCE:
            return move
        if random.random() < tuning.IGNORE_FULL_CHANCE:
            return replace(move, at_full_tanks=False)
        return replace(move, frozen=int(random.integers(int(self.outputs.problem.grid.steps * tuning.MOST_FROZEN) + 1)))
