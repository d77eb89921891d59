"""Successive convex approximation of all that is continuous, with the switched links left as they are scheduled."""

from collections.abc import Callable, Mapping
from functools import cache

import numpy as np

from controller.site.errors import SolveError
from controller.solve.candidate import Candidate, better, feeder_price_signal
from controller.solve.context import SolveContext
from controller.solve.convex.affine import Affine
from controller.solve.convex.program import Constraint, Program, Solution
from controller.solve.model.constraints import linear_limits
from controller.solve.model.objective import cost_terms
from controller.solve.model.penalties import penalty_weights
from controller.solve.model.problem import Problem
from controller.solve.model.quantities import Quantity
from controller.solve.model.setpoints import Commands, feeder_pumps
from controller.solve.plan import Iteration
from controller.solve.reduced.power_block import PowerBlock, full_load_kw
from controller.solve.reduced.water_block import WaterBlock
from controller.solve.simulate.power import PowerSimulator, is_slow_to_simulate
from controller.solve.simulate.water import WaterSimulator

_MAX_ITERATIONS = 40
_MAX_SIMULATIONS = 8
_FEW = 5  # iterations on a large feeder alone, whose regulators will move more than further ones would
_ROUNDINGS = 3  # the first so many simulations may lead to low flows being rounded
_SETTLED = 2e-4  # of the cost
_SETTLED_WARM = 1e-3  # what is left over then is taken up by the next cycle
_AGREES = 3e-3  # of the cost, between the model and its simulation
_PATIENCE = 15  # iterations, after which the damping grows until the point settles
_NEAR = 10  # times what counts as settled: from there on, links may open and shut
_CALM = 3  # iterations that near, after which links that still open and shut are only taking turns
_SHORT_STEP = 0.25  # its damping, over what counts as settled
_WARM_STIFFNESS = 3.0
_CLOSING = 5.0


class Refiner:
    """Successive convex approximation with a proximal term, corrected by simulation (modifier adaptation).

    It iterates on the model until that settles, simulates the result, adds the difference to the model, and repeats.
    """

    def __init__(self, problem: Problem, start: Mapping[str, np.ndarray], relaxed: bool = False) -> None:
        """If `relaxed`, switched pumps may run at any speed from 0, and at any time."""
        site, steps = problem.site, problem.grid.steps
        self.problem, self.penalties = problem, penalty_weights(problem)
        self._water_engine = WaterSimulator(problem) if site.water else None
        self._power_engine = PowerSimulator(problem) if site.feeder else None
        self._pump_kw = np.zeros((steps, len(site.pump_ids))) if problem.terms is None else problem.terms.target_kw
        self._prices: dict[str, np.ndarray] = {}
        self._water = self._power = None
        self._is_feasible, self._has_reopened = False, False
        if self._water_engine:
            commands = Commands.from_series(site, steps, start)
            first = self._water_engine.run(commands or Commands.all_on(site, steps), detailed=True)
            self._water = WaterBlock(problem, self.penalties, first, start, commands is None, relaxed)
            self._pump_kw, self._is_feasible = first.pump_kw, commands is not None
        if self._power_engine:
            self._power = PowerBlock(problem, self.penalties, self._power_engine, start)
            self._power.begin(self._pump_kw)
        # Two operators' rounds must each be solved closely, or their consensus is only noise.
        self._is_bargaining = problem.terms is not None and problem.terms.stiffness is not None
        self._is_warm = bool(self._water and self._water.is_warm) and not self._is_bargaining
        self._stiffness = _WARM_STIFFNESS if self._is_warm else 1.0

    def run(self, context: SolveContext, simulations: int = _MAX_SIMULATIONS) -> Candidate:
        best = unrounded = None
        if is_slow_to_simulate(self.problem):
            simulations = min(simulations, 3 if self._water else 1)
        for attempt in range(simulations):
            try:
                predicted = self._settle(context, attempt)
                may_round = attempt < min(_ROUNDINGS, simulations - 1) and not context.out_of_time
                if may_round and self._water and self._water.misses_dribbles():
                    self._round_low_flows()
                    predicted = self._settle(context, attempt)
            except SolveError:
                return best or unrounded or self._simulate()
            candidate = self._simulate()
            is_repeat = best is not None and abs(candidate.merit - best.merit) < _SETTLED * self._size(candidate.merit)
            # The first step is the one that will be run, so it must not depend on a pump that barely delivers.
            low_flows = self._water.low_flows() if self._water and may_round else np.zeros((1, 0), dtype=bool)
            is_idle = any(each.limit == "max_idle_minutes" for each in candidate.violations)
            rounds = (low_flows[0].any() and not self._is_bargaining) or (is_idle and low_flows.any())
            if rounds and not context.out_of_time and self._water and candidate.water:
                unrounded = better(unrounded, candidate)
                self._round_low_flows()
                self._water.correct(candidate.water)
                continue
            best = better(best, candidate)
            agrees = attempt > 0 or abs(candidate.objective - predicted) < _AGREES * self._size(predicted)
            is_as_foreseen = not self._is_feasible and attempt > 1  # the model cannot keep the limits either
            if (agrees and not candidate.violations) or is_repeat or is_as_foreseen or context.out_of_time:
                break
            if attempt + 1 == simulations:
                break
            if self._water and candidate.water:
                self._water.correct(candidate.water, backs_off=attempt > 0 and self._is_feasible)
            if self._power and candidate.power:
                self._power.correct(candidate.power, backs_off=attempt > 0 and self._is_feasible)
            self._stiffness *= 2
        assert best
        return better(unrounded, best) if best.violations else best

    def _round_low_flows(self) -> None:
        assert self._water
        self._water.round_low_flows()
        self._has_reopened = False

    def _settle(self, context: SolveContext, attempt: int) -> float:
        """Solves subproblems until the cost stands still, and returns the model's cost.

        A warm start's first point is only checked by the simulation. Any other must also satisfy the model itself.
        """
        is_hasty = self._is_warm and attempt == 0
        has_settled, calm, last_merit, predicted = False, 0, np.inf, np.inf
        for iteration in range(_MAX_ITERATIONS if self._water or not is_slow_to_simulate(self.problem) else _FEW):
            program, pump_kw, fixed = self._program()
            cost = program.cost()
            if has_settled and (program.infeasibility <= 1 or not self._is_feasible):
                return cost
            solution = program.solve(self.penalties.money, elastic=not self._is_feasible and iteration + attempt > 0)
            phase = "refinement" if self._is_feasible else "feasibility"
            context.progress.append(Iteration(phase, solution.cost, min(program.infeasibility, 1e9)))

            tolerance = (_SETTLED_WARM if self._is_warm else _SETTLED) * self._size(cost)
            self._is_feasible = solution.penalty < _SETTLED * self._size(cost)
            predicted, merit = solution.cost, solution.cost + solution.penalty
            gain = abs(cost - predicted) if self._is_feasible else abs(merit - last_merit) - _SETTLED * merit
            last_merit = merit
            is_near = gain < _NEAR * tolerance or iteration >= 3 or not self._is_feasible
            has_switched = self._advance(solution, pump_kw, fixed, may_switch=is_near and attempt < 2)
            calm = calm + 1 if gain < _NEAR * tolerance else 0
            has_settled = gain < tolerance and (not has_switched or calm > _CALM)
            if context.out_of_time or (is_hasty and self._is_feasible and min(gain, 2 * solution.damping) < tolerance):
                break
            if has_settled and program.infeasibility <= 1 and solution.damping < _SHORT_STEP * tolerance:
                break  # so short a step from a point that met the equations needs no check
            # Once the cost stands still, long steps only keep the equations from being met.
            self._stiffness *= _CLOSING if has_settled else 1.5 if calm > _CALM or iteration >= _PATIENCE else 1.0
        return predicted

    def _advance(self, solution: Solution, pump_kw: Affine, fixed: Constraint | None, may_switch: bool) -> bool:
        """Moves to the solution, and says whether a discrete choice changed."""
        water = self._water
        self._pump_kw = np.maximum(solution[pump_kw], 0)
        has_switched = bool(self._power and self._power.advance(solution))
        if water:
            has_switched |= water.advance(solution, may_switch)
            if not (self._is_feasible or self._has_reopened):
                has_switched, self._has_reopened = water.reopen() or has_switched, True
            self._keep_prices(water.energy_price - self.penalties.pump_price)
        elif fixed:
            self._keep_prices(-solution.price(fixed) / self.problem.grid.hours[:, None])
        return has_switched

    def _keep_prices(self, per_kwh: np.ndarray) -> None:
        site = self.problem.site
        self._prices = {feeder_price_signal(site.pump_ids[k]): 1000 * per_kwh[:, k] for k in feeder_pumps(site)[0]}

    def _simulate(self) -> Candidate:
        water = power = None
        if self._water and self._water_engine:
            water = self._water_engine.run(self._water.commands(), detailed=True)
        if self._power and self._power_engine:
            power = self._power_engine.run(water.pump_kw if water else self._pump_kw, self._power.inverters.dispatch)
        return Candidate(
            self.problem, self.penalties, water, power, self._prices | (self._water.point() if self._water else {})
        )

    def _size(self, cost: float) -> float:
        return max(abs(cost), self.penalties.money)

    def _program(self) -> tuple[Program, Affine, Constraint | None]:
        problem, program, terms = self.problem, Program(), self.problem.terms
        hours, fixed = problem.grid.hours[:, None], None
        linearised: dict[Quantity, Callable[[], Affine]] = {}
        if self._water:
            linearised |= self._water.add_to(program, self._stiffness)
            pump_kw = linearised[Quantity.PUMP_KW]()
            program.add_cost(pump_kw * (self.penalties.tiebreak * hours))
        else:
            most_kw = full_load_kw(problem)
            pump_kw = program.variables(self._pump_kw, scale=most_kw)
            if terms is None or terms.stiffness is None:
                fixed = program.require(pump_kw.change, 0.0, 0.0)
            else:
                program.require(pump_kw, 0.0, most_kw)
        if terms:
            program.add_cost(pump_kw * (terms.price * hours))
            if terms.stiffness is not None:
                program.add_squares(pump_kw - terms.target_kw, terms.stiffness / 2 * hours)
        linearised |= {Quantity.PUMP_KW: lambda: pump_kw, Quantity.INJECTED_KW: lambda: pump_kw[:, :0]}
        if self._power:
            linearised |= self._power.add_to(program, pump_kw, self._stiffness)
        linearised = {quantity: cache(build) for quantity, build in linearised.items()}
        for limit in linear_limits(problem):
            if limit.quantity in linearised:
                limit.add_to(program, linearised[limit.quantity]())
        for term in cost_terms(problem):
            term.add_to(program, linearised)
        return program, pump_kw, fixed
