"""The `reduced` method."""

from collections.abc import Mapping

import numpy as np

from controller.solve.outcome import Outcome
from controller.solve.problem import Problem
from controller.solve.reduced.refine import Refiner
from controller.solve.work import Work


def plan_reduced(problem: Problem, start: Mapping[str, np.ndarray], work: Work) -> Outcome:
    return Refiner(problem, start).run(work)
