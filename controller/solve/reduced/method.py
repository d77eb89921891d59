"""The `reduced` method: a search for what switches, and successive convex approximation for all the rest."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from controller.site.errors import SolveError
from controller.solve.accounting.baseline import baseline_water
from controller.solve.candidate import AS_MUCH, Candidate, better, feeder_price_signal
from controller.solve.concessions import concede, without_cut_off_junctions
from controller.solve.context import SolveContext
from controller.solve.model.penalties import penalty_weights
from controller.solve.model.problem import Problem, PumpTerms
from controller.solve.model.setpoints import Commands, feeder_pumps
from controller.solve.model.sides import power_side, water_side
from controller.solve.model.starts import is_adjustable, is_switched
from controller.solve.reduced.import_room import with_import_room
from controller.solve.reduced.refine import Refiner
from controller.solve.scheduling import tuning
from controller.solve.scheduling.rounding import covering_schedule, nearest_allowed
from controller.solve.scheduling.search import LargeNeighbourhoodSearch
from controller.solve.shortage import least_unserved, own_schedule, without_idle_pumps
from controller.solve.simulate.power import is_slow_to_simulate
from controller.solve.simulate.setpoints import as_delivered
from controller.solve.simulate.water import WaterSimulator

Start = Mapping[str, np.ndarray]

_SEARCH_SHARE = 0.7  # of a time limit, where something else must follow
_ROUNDS_AT_FEEDER_PRICES = 8


def plan_reduced(problem: Problem, start: Start, context: SolveContext) -> Candidate:
    reachable = without_cut_off_junctions(problem)
    found = serve_most(_plan(reachable, start, context), start, context)
    if reachable is problem:
        return found
    run = WaterSimulator(problem).run(found.simulation.hydraulic.commands)
    return replace(found, problem=problem, water=as_delivered(problem, run))


def draft(problem: Problem, start: Start, context: SolveContext) -> Candidate:
    """Like `plan_reduced`, but where nothing switches, it does not go on to mend what its simulation shows."""
    actuators = problem.site.actuators
    is_continuous = any(map(is_adjustable, actuators)) and not any(map(is_switched, actuators))
    if is_continuous and without_cut_off_junctions(problem) is problem:
        return Refiner(problem, start).run(context, simulations=1)
    return plan_reduced(problem, start, context)


def serve_most(found: Candidate, start: Start, context: SolveContext) -> Candidate:
    """If customers may go short under `found`: the same or a better plan, as pressure-driven demand shows it.

    If not, but it runs pumps that deliver nothing, they are stopped where that breaks no other limit.
    """
    if not found.water or not found.violations or found.unserved_m3:
        return found
    problem, alone = found.problem, water_side(found.problem, found.problem.terms)
    if not found.may_be_short:
        if all(each.limit != "max_idle_minutes" for each in found.violations):
            return found
        run = WaterSimulator(alone).run(without_idle_pumps(alone, found.water))
        stopped = serve(problem, Candidate(alone, penalty_weights(alone), run, None, found.point), start, context)
        return stopped if len(stopped.violations) < len(found.violations) and not stopped.may_be_short else found
    best = least_unserved(Candidate(alone, penalty_weights(alone), found.water, None), context)
    commands = best.simulation.hydraulic.commands
    if not best.unserved_m3 and commands.does_as(found.water.commands):
        return found
    return serve(problem, _reported(alone, best), start, context)


def _reported(alone: Problem, found: Candidate) -> Candidate:
    """Beside the limits as they really are. Only a plan that leaves demand unserved is shown as pressure-driven."""
    judged = replace(found, problem=alone)
    if not found.problem.pressure_driven or (judged.unserved_m3 and judged.violations):
        return judged
    return replace(judged, water=WaterSimulator(alone).run(found.simulation.hydraulic.commands))


def _plan(problem: Problem, start: Start, context: SolveContext) -> Candidate:
    actuators = problem.site.actuators
    if any(map(is_switched, actuators)):
        return _SwitchedPlanner(problem, start, context).plan()
    if problem.site.water and not any(map(is_adjustable, actuators)):
        alone = water_side(problem, problem.terms)
        run = WaterSimulator(alone).run(Commands.all_on(problem.site, problem.grid.steps))
        return serve(problem, Candidate(alone, penalty_weights(alone), run, None), start, context)
    return _refine_until_valid(problem, start, context)


def _refine_until_valid(problem: Problem, start: Start, context: SolveContext) -> Candidate:
    """Where the iterations begin can decide whether a limit holds, or when a float switch acts, so others are tried."""
    best = Refiner(problem, start).run(context)
    if not problem.site.water:
        return best
    if start and best.violations and not context.out_of_time:
        best = better(best, _attempt(problem, {}, context) or best)
    has_automatic_pumps = sum(bool(each.pump) for each in problem.site.actuators) < len(problem.site.pump_ids)
    if (best.violations or (has_automatic_pumps and not start)) and not context.out_of_time:
        own = baseline_water(problem).commands.to_series(problem.site)
        best = better(best, _attempt(problem, own, context) or best)
    return best


def _attempt(problem: Problem, start: Start, context: SolveContext) -> Candidate | None:
    try:
        return Refiner(problem, start).run(context)
    except SolveError:
        return None


def serve(problem: Problem, water: Candidate, start: Start, context: SolveContext) -> Candidate:
    """Completes a plan of the water side: the feeder is planned with its pumps as fixed loads.

    The candidate's point also holds what one more kWh at each pump would cost the feeder.
    """
    if not problem.site.feeder:
        return water
    side = power_side(problem, PumpTerms(water.pump_kw[:, feeder_pumps(problem.site)[0]]), water.pump_kw)
    power = Refiner(side, start).run(context)
    assert power.power
    run = replace(power.power, pump_kw=water.pump_kw)
    return Candidate(problem, penalty_weights(problem), water.water, run, {**water.point, **power.point})


class _SwitchedPlanner:
    """The search sees the water network alone. The feeder reaches it as a price on each pump's energy."""

    def __init__(self, problem: Problem, start: Start, context: SolveContext) -> None:
        self.problem, self.start, self.context = problem, start, context
        self._bounded = with_import_room(problem)
        self._alone = water_side(self._bounded, problem.terms)
        self._simulator = WaterSimulator(self._alone)
        self._adjusts = any(map(is_adjustable, problem.site.actuators))

    def plan(self) -> Candidate:
        last = Commands.from_series(self.problem.site, self.problem.grid.steps, self.start)
        if last:
            return self._improve(last, self.start, self._feeder_prices(self.start), is_warm=True)
        best = self._improve(self._own_schedule(), self.start, None, is_warm=False)
        if any(each.pump and is_adjustable(each) for each in self.problem.site.actuators):
            best = better(best, self._from_relaxed() or best)
        prices, latest = None, best
        has_feeder_pumps = len(feeder_pumps(self.problem.site)[0]) > 0 and not is_slow_to_simulate(self.problem)
        for _ in range(_ROUNDS_AT_FEEDER_PRICES if has_feeder_pumps else self._adjusts):
            if self.context.out_of_time or not latest.water:
                break
            # The price jumps where a limit begins to bind, so the search is given a running mean of it.
            now = self._feeder_prices(latest.point)
            prices = now if prices is None or now is None else 0.6 * prices + 0.4 * now
            before = latest.water.commands
            latest = self._improve(before, latest.warm_start(), prices, is_warm=True)
            best = better(best, latest)
            assert latest.water
            if np.array_equal(latest.water.commands.on, before.on):
                break
        return best

    def _improve(self, first: Commands, start: Start, prices: np.ndarray | None, is_warm: bool) -> Candidate:
        priced = water_side(
            self._bounded, self.problem.terms if prices is None else PumpTerms(0 * prices, prices), start
        )
        context = self.context.part(_SEARCH_SHARE if self.problem.site.feeder or self._adjusts else 1.0)
        found = LargeNeighbourhoodSearch(priced, self._simulator, first, is_warm, context).run()
        if found.violations:
            found = self._within_reach(found, is_warm, context)
        candidate = serve(self.problem, _reported(self._alone, found), start, self.context)
        return better(candidate, self._refined({**start, **candidate.setpoint_series()}) or candidate)

    def _within_reach(self, found: Candidate, is_warm: bool, context: SolveContext) -> Candidate:
        """Searches again, with the limits that `found` breaks eased, and for the most water served if it is short."""
        if found.may_be_short:
            driven = least_unserved(found, context)
            found = driven if driven.unserved_m3 else _reported(found.problem, driven)
        if context.out_of_time:
            return found
        eased, commands = concede(found), found.simulation.hydraulic.commands
        simulator = WaterSimulator(eased) if eased.pressure_driven else self._simulator
        share = tuning.CONCEDED_SHARE if eased.concessions else 1.0
        again = LargeNeighbourhoodSearch(eased, simulator, commands, is_warm, context, share).run()
        return again if again.unserved_m3 <= AS_MUCH * found.unserved_m3 else found

    def _refined(self, start: Start) -> Candidate | None:
        """With speeds and valve settings chosen for the schedule in `start`."""
        if not self._adjusts or self.context.out_of_time:
            return None
        setpoints = {name: values for name, values in start.items() if not name.startswith(("link/", "node/"))}
        return _attempt(self.problem, setpoints, self.context)

    def _from_relaxed(self) -> Candidate | None:
        """Slow pumps that run for long are out of the search's reach, since it keeps each speed as it finds it."""
        try:
            relaxed = Refiner(self.problem, {}, relaxed=True).run(self.context.part(0.3), simulations=1)
        except SolveError:
            return None
        assert relaxed.water
        commands = relaxed.water.commands
        rounded = replace(commands, on=covering_schedule(self.problem, commands.on, relaxed.water.pump_flow))
        return self._refined(relaxed.setpoint_series() | rounded.to_series(self.problem.site))

    def _own_schedule(self) -> Commands:
        """What the network file's controls do, which keeps the tanks at sensible levels to begin with."""
        commands = own_schedule(self._alone)
        return replace(commands, on=nearest_allowed(self._alone, commands.on))

    def _feeder_prices(self, point: Start) -> np.ndarray | None:
        names = [feeder_price_signal(name) for name in self.problem.site.pump_ids]
        if not self.problem.site.feeder or not any(name in point for name in names):
            return None
        return np.column_stack([point.get(name, np.zeros(self.problem.grid.steps)) for name in names]) / 1000
