"""What PV plants, batteries and EV chargers can do, and what each costs. All of it is convex as it stands."""

from collections.abc import Mapping

import numpy as np

from controller.solve.affine import Affine
from controller.solve.charging import split_dispatch, stored_kwh, visits
from controller.solve.problem import Problem
from controller.solve.program import Program, Solution
from controller.solve.setpoints import inverters
from controller.solve.stakes import Stakes

_NO_POWER = 1e-5  # of a rating


class Inverters:
    """Holds the dispatch: kW + j·kvar injected, with a row a step."""

    def __init__(self, problem: Problem, stakes: Stakes, start: Mapping[str, np.ndarray]) -> None:
        site, steps = problem.site, problem.grid.steps
        self.problem, self.stakes, self._visits = problem, stakes, visits(problem)
        self._ratio = np.tan(np.arccos([pv.min_power_factor for pv in site.pv.values()]))
        rated = (*site.pv.values(), *site.batteries.values())
        self.rating = np.array([*(each.rating_kva for each in rated), *(ev.kw for ev in site.ev.values())])
        battery_kw = np.tile([min(each.kw, each.rating_kva) for each in site.batteries.values()], (steps, 1))
        plugged_kw = np.zeros((steps, len(site.ev)))
        for visit in self._visits:
            plugged_kw[visit.steps, visit.charger] = list(site.ev.values())[visit.charger].kw
        self._least = np.hstack([0 * problem.available_kw, -battery_kw, -plugged_kw])
        self._most = np.hstack([problem.available_kw, battery_kw, 0 * plugged_kw])

        dispatch = np.hstack([problem.available_kw, 0 * battery_kw, 0 * plugged_kw]).astype(complex)
        for column, device in enumerate(inverters(site)):
            name = f"{device.kind}/{device.id}"
            dispatch[:, column] = start.get(f"{name}/p_kw", dispatch[:, column].real) + 1j * start.get(
                f"{name}/q_kvar", 0.0
            )
        self.dispatch = self._within_ratings(dispatch)

    def add_to(self, program: Program) -> tuple[Affine, Affine]:
        """Returns the kW and the kvar injected."""
        problem, site = self.problem, self.problem.site
        pv, batteries = slice(len(site.pv)), slice(len(site.pv), len(site.pv) + len(site.batteries))
        ev = slice(batteries.stop, None)
        has_kvar = np.zeros(self.dispatch.shape, dtype=bool)
        has_kvar[:, pv], has_kvar[:, batteries] = problem.available_kw * self._ratio > 0, True
        self._kw = kw = program.variables(self.dispatch.real, self._most > self._least, self.rating)
        self._kvar = kvar = program.variables(self.dispatch.imag, has_kvar, self.rating)
        program.require(kw, self._least, self._most)
        for sign in (1.0, -1.0):
            program.require(kw[:, pv] * self._ratio + kvar[:, pv] * sign, 0.0, where=has_kvar[:, pv])
        reaches_rating = has_kvar.copy()
        reaches_rating[:, pv] &= problem.available_kw * np.hypot(1, self._ratio) > self.rating[pv]
        apparent = Affine.join([(each * (1 / self.rating))[reaches_rating][:, None] for each in (kw, kvar)], axis=1)
        program.require_norm(apparent, Affine.constant(np.ones(apparent.shape[0])))

        # Each kWh that is injected earns the price; for PV that is the paper's cost of curtailment.
        value = ((problem.price + self.stakes.tiebreak) * problem.grid.hours)[:, None]
        curtailed = problem.available_kw - kw[:, pv]
        program.add_cost(curtailed * value)
        program.add_cost(kw[:, batteries.start :] * -value)
        program.add_norms(curtailed[problem.available_kw > 0][None], site.config.costs.curtailment_norm_weight)
        self._discharge = self._add_batteries(program, kw[:, batteries])
        for visit in self._visits:
            delivered = (kw[:, ev][visit.steps, visit.charger] * -problem.grid.hours[visit.steps]).sum()[None]
            program.require(delivered, visit.least_kwh, penalty=self.stakes.energy)
            program.require(delivered, upper=visit.most_kwh)
        return kw, kvar

    def advance(self, solution: Solution) -> bool:
        """Moves to the solution, and says whether a battery had to be held to one direction."""
        self.dispatch = self._within_ratings(solution[self._kw] + 1j * solution[self._kvar])
        # Where power has a negative value, charging and discharging at once burns some. No battery can do that.
        net, least, most = (
            split_dispatch(self.problem.site, each)[1] for each in (self.dispatch.real, self._least, self._most)
        )
        both = solution[self._discharge] - np.maximum(net, 0) > 1e-3 * np.maximum(most, -least)
        both &= (least < 0) & (most > 0)
        least[both & (net > 0)], most[both & (net <= 0)] = 0, 0
        return bool(both.any())

    def _add_batteries(self, program: Program, kw: Affine) -> Affine:
        problem, configs = self.problem, self.problem.site.batteries.values()
        if not configs:
            return kw
        efficiency, wear, low, high, rated = np.array(
            [(each.efficiency, each.wear_cost_per_mwh / 1000, each.min_kwh, each.kwh, each.kw) for each in configs]
        ).T
        hours, (first, last) = problem.grid.hours[:, None], problem.battery_kwh
        least, most = (split_dispatch(problem.site, each)[1] for each in (self._least, self._most))
        discharge = program.variables(np.maximum(kw.value, 0), scale=rated)
        charge = discharge - kw
        program.require(discharge, 0.0, most)
        program.require(charge, 0.0, -least)
        stored = program.variables(stored_kwh(problem, kw.value), scale=high)
        before = Affine.join([Affine.constant(first[None]), stored[:-1]], axis=0)
        program.require(stored - before - (charge * efficiency - discharge * (1 / efficiency)) * hours, 0.0, 0.0)
        program.require(stored, low, high, penalty=self.stakes.energy * 100)
        program.require(stored[-1], last, penalty=self.stakes.energy)
        program.add_cost(discharge * ((wear + 1e-4 * self.stakes.price) * hours))
        return discharge

    def _within_ratings(self, dispatch: np.ndarray) -> np.ndarray:
        """Also takes the solver's dust away, so that an inverter that is not curtailed shows exactly that."""
        dust, pv = _NO_POWER * self.rating, slice(len(self._ratio))
        kw = np.where(dispatch.real > self._most - dust, self._most, np.maximum(dispatch.real, self._least))
        kw = np.where((np.abs(kw) < dust) & (kw != self._most), 0, kw)
        room = np.sqrt(np.maximum(self.rating**2 - kw**2, 0))
        room[:, pv] = np.minimum(room[:, pv], kw[:, pv] * self._ratio)
        return np.asarray(kw + 1j * np.clip(np.where(np.abs(dispatch.imag) < dust, 0, dispatch.imag), -room, room))
