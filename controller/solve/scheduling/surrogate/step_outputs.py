"""The quantities of one step that the search keeps track of."""

from weakref import WeakKeyDictionary

import numpy as np

from controller.solve.model.constraints import envelope
from controller.solve.model.constraints.levels import margin_levels
from controller.solve.model.constraints.limit import LOWER, UPPER
from controller.solve.model.constraints.pressures import DEEPEST_PRESSURE_M
from controller.solve.model.objective import cost_terms
from controller.solve.model.objective.preferences import hourly_preferences
from controller.solve.model.penalties import PenaltyWeights
from controller.solve.model.problem import Problem
from controller.solve.model.pump_ranges import pump_ranges
from controller.solve.model.quantities import WATER_QUANTITIES, Quantity, water_values
from controller.solve.scheduling import tuning
from controller.solve.scheduling.stations import Station, pressure_zones
from controller.solve.scheduling.surrogate.linear_rows import LinearRows
from controller.solve.simulate.water import WaterRun
from controller.solve.simulate.water_steps import WaterSteps


class _Room:
    """The least room to a quantity's bound from one side, for each group of its columns."""

    def __init__(
        self,
        problem: Problem,
        quantity: Quantity,
        sign: int,
        group: np.ndarray,
        unit: np.ndarray,
        span: tuple[float, float],
    ) -> None:
        bound = envelope(problem, quantity, sign, len(group), with_margins=False)
        watched = np.flatnonzero(np.isfinite(bound).any(axis=0))
        self._columns = watched[np.argsort(group[watched], kind="stable")]
        self.groups, self._firsts = np.unique(group[self._columns], return_index=True)
        self.quantity, self._sign, self._span = quantity, sign, span
        self._bound, self._unit = bound[:, self._columns], sign * unit[self._columns]

    def __len__(self) -> int:
        return len(self._firsts)

    def of(self, steps: np.ndarray, results: WaterSteps) -> np.ndarray:
        room = (self._bound[steps] - water_values(results, self.quantity, self._sign)[:, self._columns]) * self._unit
        return np.asarray(
            np.maximum(np.fmin(np.fmin.reduceat(room, self._firsts, axis=1), self._span[1]), self._span[0])
        )


class StepOutputs:
    """One vector a step: each tank's rise, the cost, each zone's room to its pressure limits and each station's to its
    pumps' ranges, the columns of `rows`, and the kW at each meter that has a demand charge.
    """

    def __init__(self, problem: Problem, penalties: PenaltyWeights, stations: list[Station]) -> None:
        site, network = problem.site, problem.site.water
        assert network and site.config.water
        self.problem, self.penalties = problem, penalties
        self.unsolvable_cost = tuning.UNSOLVABLE_COST * penalties.money  # of a step that EPANET does not balance
        self._rooms = [room for room in _rooms(problem, stations) if len(room)]
        self._of_runs: WeakKeyDictionary[WaterRun, np.ndarray] = WeakKeyDictionary()
        self.rows = LinearRows(problem)
        self._prices: dict[Quantity, np.ndarray] = {}
        for term in cost_terms(problem):
            if term.quantity and term.quantity in WATER_QUANTITIES:
                self._prices[term.quantity] = (
                    self._prices.get(term.quantity, np.zeros((problem.grid.steps, 1))) + term.prices()
                )
        self._with_margin = np.flatnonzero(problem.pressure_margins.any(axis=0))

        self.cost = tanks = len(site.tanks)
        self.rise = slice(0, self.cost)
        self.room = slice(self.cost + 1, self.cost + 1 + sum(map(len, self._rooms)))
        groups = [(room.quantity, group) for room in self._rooms for group in room.groups.tolist()]
        self.range_rooms = [  # each station's room to its pumps' ranges: (its place in the vector, the station)
            (place, group)
            for place, (quantity, group) in enumerate(groups, self.room.start)
            if quantity == Quantity.PUMP_DUTY and group >= 0
        ]
        self.limited = slice(self.room.stop, self.room.stop + len(self.rows))
        self.charged = np.flatnonzero(problem.bill.demand_charge)
        self.meter_kw = slice(self.limited.stop, self.limited.stop + len(self.charged))
        self.size = self.meter_kw.stop
        self.bottom = np.array([tank.min_level for tank in site.tanks])
        self.top = np.array([tank.max_level for tank in site.tanks])
        self.area = np.array([tank.area((tank.min_level + tank.max_level) / 2) for tank in site.tanks])
        self.highest = np.minimum(envelope(problem, Quantity.LEVEL, UPPER, tanks), self.top)
        self.lowest = np.maximum(envelope(problem, Quantity.LEVEL, LOWER, tanks, without="end_level_m"), self.bottom)
        self.end_levels = np.maximum(envelope(problem, Quantity.LEVEL, LOWER, tanks)[-1], self.bottom)
        self.margin = margin_levels(problem)

    def of_run(self, run: WaterRun) -> np.ndarray:
        if run not in self._of_runs:
            self._of_runs[run] = self.pack(np.arange(len(run.pump_kw)), run)
        return self._of_runs[run]

    def pack(self, steps: np.ndarray, results: WaterSteps, rise: np.ndarray | None = None) -> np.ndarray:
        """`results` has a row for each of `steps`. `rise` replaces its own."""
        problem, penalties, bill = self.problem, self.penalties, self.problem.bill
        hourly = sum((prices[steps] * water_values(results, each)).sum(axis=1) for each, prices in self._prices.items())
        if problem.terms:
            hourly = hourly + problem.terms.at(steps).hourly_cost(results.pump_kw).sum(axis=1)
        total = (hourly + hourly_preferences(problem, results)) * problem.grid.hours[steps]
        if len(junctions := self._with_margin):
            margins = problem.pressure_margins[:, junctions][steps]
            short = problem.site.pressure_limits[0][junctions] + margins - results.lowest_pressure[:, junctions]
            total += np.clip(short, 0, margins).sum(axis=1) * penalties.pressure_margin
        net_kw = bill.other_kw[steps] + results.pump_kw @ bill.pumps
        if bill.nets:
            total += bill.export_loss(net_kw, steps).sum(axis=1)
        return np.hstack(
            [
                results.closing_levels - results.opening_levels if rise is None else rise,
                total[:, None],
                *(room.of(steps, results) for room in self._rooms),
                *self.rows.outputs(results),
                net_kw[:, self.charged],
            ]
        )


def _rooms(problem: Problem, stations: list[Station]) -> list[_Room]:
    """A pump's room is scaled to count like metres of pressure."""
    site, network = problem.site, problem.site.water
    assert network
    zones, station_of = pressure_zones(site)[: network.junctions], np.full(len(site.pump_ids), -1)
    for number, station in enumerate(stations):
        station_of[np.isin(site.pump_ids, [site.actuators[column].id for column in station.columns])] = number
    per_lps = tuning.DUTY_ROOM_M / (1000 * pump_ranges(site).rated)
    return [
        _Room(problem, quantity, sign, group, unit, span)
        for quantity, group, unit, span in (
            (Quantity.PRESSURE, zones, np.ones(len(zones)), (-DEEPEST_PRESSURE_M, tuning.MOST_ROOM_M)),
            (Quantity.PUMP_DUTY, station_of, per_lps, (-tuning.DUTY_ROOM_M, tuning.AMPLE_DUTY_ROOM_M)),
        )
        for sign in (LOWER, UPPER)
    ]
