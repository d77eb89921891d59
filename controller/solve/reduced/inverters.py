"""What the DERs can do, and what each costs. All of it is convex as it stands."""

from collections.abc import Mapping

import numpy as np

from controller.solve.convex.affine import Affine
from controller.solve.convex.program import Program, Solution
from controller.solve.model.penalties import PenaltyWeights
from controller.solve.model.problem import Problem
from controller.solve.model.ratings import Ratings


class Inverters:
    """Holds the dispatch: kW + j·kvar injected, with a row a step."""

    def __init__(self, problem: Problem, penalties: PenaltyWeights, start: Mapping[str, np.ndarray]) -> None:
        self.problem, self.penalties, self._ratings = problem, penalties, Ratings(problem)
        self.rating = self._ratings.kva
        self.dispatch = self._ratings.first_dispatch(start)

    def add_to(self, program: Program) -> tuple[Affine, Affine]:
        """Returns the kW and the kvar injected."""
        problem, site, ratings = self.problem, self.problem.site, self._ratings
        limited, curtailable, hours = ratings.power_factor_limited, ratings.curtailable, problem.grid.hours[:, None]
        has_kvar = np.tile(ratings.has_kvar, (len(hours), 1))
        has_kvar[:, limited] &= ratings.unheld_kw[:, limited] * ratings.kvar_per_kw > 0
        self._kw = kw = program.variables(self.dispatch.real, ratings.most_kw > ratings.least_kw, self.rating)
        self._kvar = kvar = program.variables(self.dispatch.imag, has_kvar & np.isnan(ratings.held_kvar), self.rating)
        program.require(kw, ratings.least_kw, ratings.most_kw)
        for sign in (1.0, -1.0):
            program.require(
                kw[:, limited] * ratings.kvar_per_kw + kvar[:, limited] * sign, 0.0, where=has_kvar[:, limited]
            )
        reaches_rating = has_kvar.copy()
        most_kva = ratings.unheld_kw[:, limited] * np.hypot(1, ratings.kvar_per_kw)
        reaches_rating[:, limited] &= most_kva > self.rating[limited]
        apparent = Affine.join([(each * (1 / self.rating))[reaches_rating][:, None] for each in (kw, kvar)], axis=1)
        program.require_norm(apparent, Affine.constant(np.ones(apparent.shape[0])))

        # Each kWh that is injected earns the price; for PV that is the paper's cost of curtailment.
        value = (problem.price[:, None] * problem.bill.unmetered + self.penalties.tiebreak) * hours
        curtailed = ratings.unheld_kw[:, curtailable] - kw[:, curtailable]
        others = np.delete(np.arange(len(self.rating)), curtailable)
        program.add_cost(curtailed * value[:, curtailable])
        program.add_cost(kw[:, others] * -value[:, others])
        program.add_cost(kw[:, ratings.generators] * (ratings.cost_per_kwh[ratings.generators] * hours))
        smoothing_kw = 0.05 * self.rating[curtailable].sum()
        program.add_smooth_norm(curtailed, site.config.costs.curtailment_norm_weight, smoothing_kw)
        self._discharge = self._add_stores(program, kw)
        for column, demand in ratings.demands:
            delivered = (kw[demand.steps, column] * -problem.grid.hours[demand.steps]).sum()[None]
            program.require(delivered, demand.least_kwh, penalty=self.penalties.energy)
            program.require(delivered, upper=demand.most_kwh)
        return kw, kvar

    def advance(self, solution: Solution) -> bool:
        """Moves to the solution, and says whether a store had to be held to one direction."""
        self.dispatch = self._ratings.clip(solution[self._kw] + 1j * solution[self._kvar])
        return self._ratings.hold_to_one_direction(self.dispatch, solution[self._discharge])

    def _add_stores(self, program: Program, injected_kw: Affine) -> Affine:
        """Returns the kW that each store discharges."""
        ratings, hours = self._ratings, self.problem.grid.hours[:, None]
        stores, efficiency = ratings.stores, ratings.efficiency
        kw = injected_kw[:, stores]
        if not stores.size:
            return kw
        discharge = program.variables(np.maximum(kw.value, 0), scale=ratings.kw[stores])
        charge = discharge - kw
        program.require(discharge, 0.0, ratings.most_kw[:, stores])
        program.require(charge, 0.0, -ratings.least_kw[:, stores])
        stored = program.variables(ratings.stored_kwh(injected_kw.value), scale=ratings.max_kwh)
        before = Affine.join([Affine.constant(ratings.start_kwh[None]), stored[:-1]], axis=0)
        program.require(stored - before - (charge * efficiency - discharge * (1 / efficiency)) * hours, 0.0, 0.0)
        program.require(stored, ratings.min_kwh, ratings.max_kwh, penalty=self.penalties.energy * 100)
        program.require(stored[-1], ratings.end_kwh, penalty=self.penalties.energy)
        program.add_cost(discharge * ((ratings.cost_per_kwh[stores] + 1e-4 * self.penalties.price) * hours))
        return discharge
