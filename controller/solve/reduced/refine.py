"""Successive convex approximation of all that is continuous, with the switched links left as they are scheduled."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from controller.site.errors import SolveError
from controller.solve.affine import Affine
from controller.solve.outcome import Outcome, better
from controller.solve.plan import Iteration
from controller.solve.problem import Problem
from controller.solve.program import Constraint, Program
from controller.solve.reduced.bill_terms import add_bill
from controller.solve.reduced.power_block import PowerBlock
from controller.solve.reduced.water_block import WaterBlock
from controller.solve.replay.power import PowerSimulator
from controller.solve.replay.water import WaterSimulator
from controller.solve.setpoints import Commands
from controller.solve.stakes import stakes_of
from controller.solve.work import Work

_MAX_ITERATIONS = 40
_MAX_REPLAYS = 8
_SETTLED = 1e-4  # of the cost
_AGREES = 2e-3  # of the cost, between the model and its replay


@dataclass(frozen=True)
class Engines:
    """A problem's networks, open in EPANET and OpenDSS."""

    water: WaterSimulator | None
    power: PowerSimulator | None

    @classmethod
    def open(cls, problem: Problem) -> "Engines":
        site = problem.site
        return cls(WaterSimulator(problem) if site.water else None, PowerSimulator(problem) if site.feeder else None)


class Refiner:
    """Iterates on the model until it settles, replays the result, corrects the model by the replay, and repeats."""

    def __init__(
        self, problem: Problem, start: Mapping[str, np.ndarray], engines: Engines | None = None, relaxed: bool = False
    ) -> None:
        """If `relaxed`, switched pumps may run at any speed from 0, and at any time."""
        site, steps = problem.site, problem.grid.steps
        self.problem, self.stakes, self.engines = problem, stakes_of(problem), engines or Engines.open(problem)
        self.water = self.power = self.first = None
        self.marginal_price = np.zeros((steps, len(site.pump_ids)))  # of a kWh more for each pump, where that is fixed
        self._is_feasible = False
        if self.engines.power and site.feeder:
            self.power = PowerBlock(problem, self.stakes, self.engines.power, start)
        if self.engines.water and site.water:
            commands = Commands.from_series(site, steps, start)
            self.first = self.engines.water.run(commands or Commands.all_on(site, steps), detailed=True)
            self.water = WaterBlock(problem, self.stakes, self.first, start, commands is None, relaxed)
            self._is_feasible = commands is not None
        self._pump_kw = np.zeros((steps, len(site.pump_ids))) if problem.terms is None else problem.terms.target_kw
        if self.power and self.engines.power and self.engines.power.initial_positions:
            pump_kw = self.first.pump_kw if self.first else self._pump_kw
            self.power.model.correct(self.engines.power.run(pump_kw, self.power.inverters.dispatch))

    def run(self, work: Work, replays: int = _MAX_REPLAYS) -> Outcome:
        best: Outcome | None = None
        for _ in range(replays):
            try:
                predicted = self.settle(work)
            except SolveError:
                if best is None:
                    raise
                break
            outcome, previous = self.replay(), best
            best = better(best, outcome)
            agrees = abs(outcome.objective - predicted) < _AGREES * self._size(predicted)
            is_repeat = previous and abs(outcome.merit - previous.merit) < _SETTLED * self._size(outcome.merit)
            if (agrees and not outcome.penalty) or is_repeat or work.out_of_time:
                break
            self.correct(outcome)
        assert best
        return best

    def settle(self, work: Work, iterations: int = _MAX_ITERATIONS) -> float:
        """Solves subproblems until the cost stands still and the tangents hold. Returns the model's cost."""
        gain, last_merit, switched = np.inf, np.inf, False
        for _ in range(iterations):
            program, pump_kw, fixed = self._program()
            cost = program.cost()
            tolerance = _SETTLED * self._size(cost)
            if gain < tolerance and not switched and (program.infeasibility <= 1 or not self._is_feasible):
                break
            solution = program.solve(self.stakes.money, elastic=not self._is_feasible)
            phase = "refinement" if self._is_feasible else "feasibility"
            self._is_feasible = solution.penalty < tolerance
            merit = solution.cost + solution.penalty
            gain = abs(cost - solution.cost) if self._is_feasible else abs(merit - last_merit) - _SETTLED * merit
            last_merit = merit
            work.progress.append(Iteration(phase, solution.cost, min(program.infeasibility, 1e9)))
            self._pump_kw = np.maximum(solution[pump_kw], 0)
            if fixed:
                self.marginal_price = -solution.price(fixed) / self.problem.grid.hours[:, None]
            may_switch = gain < 10 * tolerance or not self._is_feasible
            switched = bool(self.water and self.water.advance(solution, may_switch))
            switched |= bool(self.power and self.power.advance(solution))
            if work.out_of_time:
                break
        return cost

    def replay(self) -> Outcome:
        water = power = None
        if self.water and self.engines.water:
            water = self.engines.water.run(self.water.commands(), detailed=True)
        if self.power and self.engines.power:
            power = self.engines.power.run(water.pump_kw if water else self._pump_kw, self.power.inverters.dispatch)
        return Outcome(self.problem, self.stakes, water, power, self.water.point() if self.water else {})

    def correct(self, outcome: Outcome) -> None:
        if self.water and outcome.water:
            self.water.correct(outcome.water)
        if self.power and outcome.power:
            self.power.model.correct(outcome.power)

    def _size(self, cost: float) -> float:
        return max(abs(cost), self.stakes.money)

    def _program(self) -> tuple[Program, Affine, Constraint | None]:
        problem, program, terms = self.problem, Program(), self.problem.terms
        site, hours, weights = problem.site, problem.grid.hours[:, None], problem.site.config.costs
        fixed = None
        if self.water:
            pump_kw = self.water.add_to(program)
            program.add_cost(pump_kw * (self.stakes.pump_price * hours))
            program.add_norms(pump_kw[np.ones(pump_kw.shape, dtype=bool)][None], weights.pump_norm_weight)
            if weights.pump_sparsity_weight:
                for column in range(pump_kw.shape[1]):
                    program.add_norms(pump_kw[None, :, column], weights.pump_sparsity_weight)
            program.add_squares(pump_kw[1:] - pump_kw[:-1], weights.pump_smoothness_weight)
        else:
            assert site.config.power
            most_kw = np.array([pump.max_kw for pump in site.config.power.pumps.values()])
            pump_kw = program.variables(self._pump_kw, scale=most_kw)
            if terms is None or terms.stiffness is None:
                fixed = program.require(pump_kw.change, 0.0, 0.0)
            else:
                program.require(pump_kw, 0.0, most_kw)
        if terms:
            program.add_cost(pump_kw * (terms.price * hours))
            if terms.stiffness is not None:
                program.add_squares(pump_kw - terms.target_kw, terms.stiffness / 2 * hours)
        if self.power:
            self.power.add_to(program, pump_kw)
        add_bill(program, problem.bill, pump_kw, self.power.injected_kw if self.power else pump_kw[:, :0])
        return program, pump_kw, fixed
