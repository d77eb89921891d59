"""Moves the tanks' levels on by the hydraulic model, and corrects them by the gauges."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from controller.loop.estimation.gauges import LIFETIME, OUTLIER_SPREADS, DoubtedLevel, Gauge, Gauges
from controller.loop.estimation.hydraulics import Hydraulics, SteadyState
from controller.loop.estimation.kalman import KalmanFilter
from controller.loop.estimation.positions import Position
from controller.loop.estimation.zones import SupplyZones
from controller.physics.pumps import PumpModel
from controller.site import Site
from controller.site.timegrid import DAY
from controller.site.water.epanet import LinkState
from telemetry.messages import Reading

HOUR = 3600
# Standard deviations of what is not known, each with its time constant in seconds.
DEMAND = 0.15, 3 * DAY  # a share of the zone's forecast
METERED_SHARE, METERED_DEMAND = 0.9, 0.1  # of a zone's demand; and the error of each scan of its meters, as a share
SURGE = 0.2, 2 * HOUR  # a share of its mean demand
FRICTION = 0.3, LIFETIME  # a share of its head losses
INFLOW = 0.1, HOUR  # a share of the tank's usual inflow
FLOOR_M = 1.0  # of a tank's elevation in the model
HEAD_ERROR_M = 0.4  # of the head that the mains bring to a tank; it passes as the inflow's error does
DRIFT = 0.15, DAY  # of a level sensor, as a share of the tank's range in a day
FASTEST_DRIFT = 2.0  # the most to which that grows
BIAS_SECONDS = 5 * DAY  # bounds a bias that no gauge can see
LEAST_INFLOW_ERROR = 0.002  # of the tank's volume in an hour
SWITCH_TIMING = 0.6  # of an interval: when in it a pump or valve moved is not known
LONGEST_UNTIMED_SECONDS = 1200  # of an interval with such a move, for its water balance to count
NEAR_TOP = 0.015  # of its range: within this a tank may have shut itself off
OVERRANGE = 0.06  # of its range, by which a real level may lie outside the model's tank
FAR = 0.25  # of its range: the model is solved at the reading, unless that is so far from what was expected
MOST_GUESSES = 6  # other states of tanks and links, tried in one interval
BETTER_FIT = 9.0  # in χ², by which such a guess must win
RELINEARISE_SECONDS = HOUR


class Moves(NamedTuple):
    """By tank, how far its reading should have moved in an interval, and the standard deviation of that."""

    metres: np.ndarray
    spreads: np.ndarray
    is_sure: np.ndarray  # whether every pump and valve at its zone was known


class WaterFilter:
    """An extended Kalman filter with an augmented state. For each tank, with area A and inflow q from EPANET:

        A dh/dt = q(levels, speeds, demand, surge, friction, wear) + inflow error
        reading = h + bias,   d(bias)/dt = drift

    Demand, surge and friction are by zone, and wear by pump. So a changed demand moves the level and the gauges
    together, a worn pump moves one gauge, and only a sensor's bias moves the reading away from every gauge.
    """

    def __init__(self, site: Site, zones: SupplyZones, stored: Mapping[str, tuple[float, float]]) -> None:
        assert site.water
        self._network, self._zones, self.hydraulics = site.water, zones, Hydraulics(site, zones)
        self.kalman = kalman = KalmanFilter(stored)
        names = [tank.id for tank in site.tanks]
        self._bottoms, self._tops = np.array([(tank.min_level, tank.max_level) for tank in site.tanks]).T
        self.ranges = ranges = np.maximum(self._tops - self._bottoms, 0.1)
        self._mean_demands, self._drift = zones.totals(zones.mean_demands), DRIFT[0] * ranges / DAY
        self._areas = self._areas_at((self._bottoms + self._tops) / 2)
        self._usual_inflows = self._mean_demands.copy()
        self._least_inflow_error = LEAST_INFLOW_ERROR * ranges * self._areas / HOUR
        surge = SURGE[0] * self._mean_demands
        self.level = kalman.add("level", names, ranges, 0.0, np.inf)
        self.bias = kalman.add("bias", names, 0.0, 0.0, BIAS_SECONDS)
        self.drift = kalman.add("drift", names, self._drift / 4, self._drift, DRIFT[1])
        self._demand = kalman.add("demand", names, 2 * DEMAND[0], *DEMAND)
        self._surge = kalman.add("surge", names, surge, surge, SURGE[1])
        self._friction = kalman.add("friction", names, FRICTION[0], *FRICTION)
        self._inflow = kalman.add("inflow", names, self._least_inflow_error, 0.0, INFLOW[1])
        self._floor = kalman.add("floor", names, FLOOR_M, FLOOR_M, LIFETIME)
        self._gauges = Gauges(site.water, self.hydraulics, kalman)
        self._causes = np.r_[self.level, self._demand, self._surge, self._friction, self._gauges.wear]
        self._factors = np.r_[self._demand, self._friction]
        self._capacities = np.pi / 4 * site.water.diameter**2  # at 1 m/s
        for pump in site.water.pumps:
            self._capacities[pump.link] = PumpModel(pump).rated_flow
        self._guesses: dict[int, Position] = {}
        self._seen_full = np.zeros(len(names), dtype=bool)  # by the gauges, against what was expected
        self._state: SteadyState | None = None
        self._linear: tuple[SteadyState, np.ndarray] | None = None
        self._linear_seconds, self._is_solved = 0.0, False
        self._inflows, self._inflow_per_metre = np.zeros((2, len(names)))
        self.doubted: list[int] = []  # the tanks whose sensors have lately been silent or at odds with the model
        self.witnesses = [""] * len(names)  # by tank, the gauge that last said most about its level

    def readings(self) -> tuple[np.ndarray, np.ndarray]:
        """What each level sensor should read, and the standard deviation of that."""
        rows = self._rows(self.level) + self._rows(self.bias)
        return rows @ self.kalman.x, np.sqrt(self.kalman.variances(rows))

    def take_levels(self, tanks: list[int], values: np.ndarray, noises: np.ndarray) -> None:
        rows = (self._rows(self.level) + self._rows(self.bias))[tanks]
        self.kalman.update(rows, values - rows @ self.kalman.x, noises**2)

    def take(self, place: int, value: float, spread: float) -> None:
        """What is known of one state from elsewhere."""
        self.kalman.update(self._rows(np.array([place])), value - self.kalman.x[[place]], np.array([spread**2]))

    def take_metered(self, mean_demands: np.ndarray) -> None:
        """Of the junctions that were just read, by zone. Where that is nearly all, the demand needs no factor.

        A free one would trade off against the surge, and the model would be solved far from the real flows.
        """
        for place in self._demand[mean_demands > METERED_SHARE * self._mean_demands].tolist():
            self.take(place, 0.0, METERED_DEMAND)

    def keep_in_tanks(self) -> None:
        """Projects each level onto what its tank can hold."""
        levels, slack = self.kalman.x[self.level], OVERRANGE * self.ranges
        for tank in np.flatnonzero((levels < self._bottoms - slack) | (levels > self._tops + slack)).tolist():
            level = self.kalman.x[self.level[tank]]
            nearest = np.clip(level, self._bottoms[tank] - slack[tank], self._tops[tank] + slack[tank])
            self.kalman.shift(self.level[tank], float(nearest - level))

    def forget_datum(self, tank: int) -> None:
        """Its level may be anything, and the gauges must learn anew how they stand to it."""
        for place in self.level[tank], self._floor[tank]:
            self.kalman.widen([place], [max(self.ranges[tank] / 2 - self.kalman.spread(np.array([place]))[0], 0)])
        self.take(self.bias[tank], 0.0, 0.01)

    def allow_flow(self, tank: int, metres: float, seconds: float) -> None:
        """The level has really moved by so much more than the model can explain."""
        place = self._surge[tank] if self._mean_demands[tank] > 0 else self._inflow[tank]
        flow = metres * self._areas[tank] / max(seconds, 60) * (-1 if self._mean_demands[tank] > 0 else 1)
        # With no steady state no flow moves the level, so a flow that was blamed would grow with every reading.
        self.kalman.widen([self.level[tank], place], [metres, flow * self._is_solved])

    def consumption(self, demands: np.ndarray) -> np.ndarray:
        """By zone, the m³/s that seem to leave it. With no gauge to tell, a sensor's drift looks the same."""
        x = self.kalman.x
        return np.asarray(self._zones.totals(demands) * (1 + x[self._demand]) - self._imbalance())

    def set_conditions(self, elapsed: int, demands: np.ndarray) -> None:
        self.hydraulics.set_conditions(elapsed, demands, self.kalman.x[self._factors])

    def advance(
        self,
        seconds: float,
        corrections: np.ndarray,
        positions: Mapping[int, Position],
        new: Mapping[str, Reading],
        levels: np.ndarray,
    ) -> Moves:
        """`corrections` are taken off the readings for the model. `levels` are the new readings, or NaN."""
        kalman, read = self.kalman, self._gauges.read(new)
        by_head = HEAD_ERROR_M * self._inflow_per_metre
        kalman.sigma[self._inflow] = np.hypot(INFLOW[0] * self._usual_inflows, by_head) + self._least_inflow_error
        fastest = FASTEST_DRIFT * self.ranges / DAY
        # What the water balance cannot explain may be the sensor's doing, so the gauges must be asked.
        kalman.sigma[self.drift] = np.minimum(np.hypot(self._drift, self._imbalance() / self._areas), fastest)
        # What came suddenly may go as suddenly.
        kalman.sigma[self._surge] = np.maximum(SURGE[0] * self._mean_demands, np.abs(kalman.x[self._surge]))
        before = self.readings()[0]
        kalman.age(seconds)
        ahead = before + self._inflows * seconds / self._areas
        believed = np.where(np.abs(levels - ahead) < FAR * self.ranges, levels, ahead) - corrections
        self._areas = self._areas_at(believed)
        unsure = [link for link in self.hydraulics.switched if link not in positions]
        unsure += [link for link, position in positions.items() if not position.is_sure]
        state = self._best_state(seconds, believed, corrections, positions, unsure, read, levels - before)
        blind = np.zeros(len(believed))
        for link in unsure:
            ends = self._zones.of_node[[self._network.start[link], self._network.end[link]]]
            blind[ends] = np.maximum(blind[ends], self._capacities[link] / 2)
        self._is_solved = state is not None and self._linearise(state, seconds)
        if state is None or not self._is_solved:
            spreads = (self._usual_inflows + blind + self._least_inflow_error) * seconds / self._areas
            kalman.P[self.level, self.level] += spreads**2
            return Moves(0 * spreads, 2 * spreads, np.zeros(len(spreads), dtype=bool))
        spreads = self._move_levels(state, seconds, before - corrections, blind)
        is_timed = seconds <= LONGEST_UNTIMED_SECONDS or not self._state or (state.states == self._state.states).all()
        moves = Moves(self.readings()[0] - before, spreads, (blind == 0) & is_timed)
        # Where every tank may have shut itself off, heads leap by metres and say nothing of any level.
        is_brimming = np.maximum(believed, before - corrections) >= self._tops - 2 * NEAR_TOP * self.ranges
        unsettled = [zone for zones in self._zones.districts if is_brimming[zones].all() for zone in zones]
        read = [each for each in read if self._zones.of_node[each[0].node] not in unsettled]
        if read := self._gauges.usable(read, state):
            expected, rows = self._outputs(state, [gauge.row for gauge, _ in read])
            self._note_witnesses(read, expected, rows)
            doubted = [DoubtedLevel(self.level[k], self.bias[k], self.ranges[k]) for k in self.doubted]
            self._gauges.update(read, expected, rows, seconds, None if is_brimming.any() else doubted)
        self._state = state
        self.keep_in_tanks()
        return moves

    def _move_levels(self, state: SteadyState, seconds: float, levels: np.ndarray, blind: np.ndarray) -> np.ndarray:
        kalman, per_flow = self.kalman, seconds / self._areas
        inflows, rows = self._inflows_in(state)
        self._inflow_per_metre = np.minimum(np.abs(rows[:, self.level].diagonal()), self._usual_inflows / HEAD_ERROR_M)
        # Backward Euler, since two tanks side by side level out within an interval.
        implicit = np.linalg.inv(np.eye(len(levels)) - per_flow[:, None] * rows[:, self.level]) * per_flow
        free = implicit @ inflows
        change = np.clip(free, np.minimum(self._bottoms - levels, 0), np.maximum(self._tops - levels, 0))
        change = np.where(self._seen_full, np.maximum(self._tops - levels, 0), change)
        rows = implicit @ rows * np.isclose(change, free)[:, None]
        untimed = np.hypot(SWITCH_TIMING * (inflows - self._inflows), blind) * per_flow
        untimed = np.hypot(untimed, free - change)
        spreads = np.sqrt(kalman.variances(rows + seconds * self._rows(self.drift)) + untimed**2)
        kalman.move(self.level, change, rows)
        kalman.move(self.bias, seconds * kalman.x[self.drift], seconds * self._rows(self.drift))
        kalman.P[self.level, self.level] += untimed**2
        if self._state and (state.states != self._state.states).any():
            self._gauges.renew_errors()
        self._usual_inflows += (np.abs(inflows) - self._usual_inflows) * min(seconds / (6 * HOUR), 1)
        self._inflows = inflows
        return np.asarray(spreads)

    def _best_state(
        self,
        seconds: float,
        levels: np.ndarray,
        corrections: np.ndarray,
        positions: Mapping[int, Position],
        unsure: list[int],
        read: list[tuple[Gauge, float]],
        changes: np.ndarray,
    ) -> SteadyState | None:
        """Whether a tank is full, and how an unread link stands, are no linear matters: each is tried both ways."""
        wear = np.clip(self.kalman.x[self._gauges.wear] + self.kalman.x[self._gauges.head_errors], -0.5, 0.7)
        # A full tank shuts its inlet, falls a little and fills again. So does the filter's, or it would fall for good.
        brims = self._tops - NEAR_TOP * self.ranges / 3
        is_full = expected_full = np.minimum(levels, self.readings()[0] - corrections) >= brims
        self._seen_full = np.zeros(len(levels), dtype=bool)
        near_top = np.flatnonzero(levels >= self._tops - NEAR_TOP * self.ranges).tolist()
        # A slow pump's flow is far from linear in the level, so the model is solved as near to the truth as can be.
        x, is_seen = self.kalman.x, self.kalman.spread(self.bias) < FAR * self.ranges / 2
        levels = np.where(is_seen, levels + corrections - x[self.bias], levels)
        positions = {**positions, **{link: self._guesses[link] for link in unsure if link in self._guesses}}
        best = self.hydraulics.solve(levels, is_full, positions, wear)
        if not best or not (near_top or unsure) or not self._linearise(best, 0):
            return best
        misfit = self._misfits(best, seconds, read, changes)
        worst_first = sorted(unsure, key=lambda link: -misfit[self._zones.of_node[self._network.end[link]]])
        self._guesses = {}
        for tank, link in [*((each, None) for each in near_top), *((None, k) for k in worst_first)][:MOST_GUESSES]:
            if misfit.sum() < BETTER_FIT:
                break
            full, guess = is_full ^ (np.arange(len(levels)) == tank), dict(positions)
            if link is not None:
                is_open = bool(best.states[link] != LinkState.CLOSED)
                self._guesses[link] = positions[link] = positions.get(link, Position(float(is_open), is_sure=False))
                guess[link] = Position(float(not is_open), is_sure=False)
            other = self.hydraulics.solve(levels, full, guess, wear)
            fit = self._misfits(other, seconds, read, changes) if other else misfit
            if other and fit.sum() < misfit.sum() - (BETTER_FIT if link is not None else 0):
                best, misfit, is_full, positions = other, fit, full, guess
                self._seen_full = is_full & ~expected_full
                self._guesses |= {} if link is None else {link: guess[link]}
        return best

    def _misfits(
        self, state: SteadyState, seconds: float, read: list[tuple[Gauge, float]], changes: np.ndarray
    ) -> np.ndarray:
        """χ² of each tank's change in level, then of each gauge. Each is capped, so that one liar cannot decide."""
        inflows, rows = self._inflows_in(state)
        per_flow = seconds / self._areas
        errors = np.nan_to_num(changes - inflows * per_flow)
        variances = self.kalman.variances(rows) * per_flow**2 + (NEAR_TOP * self.ranges / 5) ** 2
        if read:
            expected, rows = self._outputs(state, [gauge.row for gauge, _ in read])
            innovations, noises = self._gauges.equations(read, expected, rows)
            errors, variances = np.r_[errors, innovations], np.r_[variances, self.kalman.variances(rows) + noises]
        return np.asarray(np.minimum(errors**2 / variances, 2 * OUTLIER_SPREADS**2))

    def _linearise(self, state: SteadyState, seconds: float) -> bool:
        """The derivatives are kept while no link opens or shuts, and the pumps deliver as they did."""
        self._linear_seconds += seconds
        old = self._linear[0] if self._linear and self._linear_seconds < RELINEARISE_SECONDS else None
        if not old or (old.states != state.states).any() or self._pumps_differ(old, state):
            derivatives = self.hydraulics.derivatives(state)
            self._linear, self._linear_seconds = None if derivatives is None else (state, derivatives), 0.0
        return self._linear is not None

    def _pumps_differ(self, old: SteadyState, new: SteadyState) -> bool:
        rows = [self.hydraulics.first_flow + pump.link for pump in self._network.pumps]
        return not np.allclose(old.values[rows], new.values[rows], rtol=0.05, atol=1e-5)

    def _outputs(self, state: SteadyState, wanted: list[int] | slice) -> tuple[np.ndarray, np.ndarray]:
        """Those of a state's values at the filter's mean, and their derivatives by its states."""
        assert self._linear
        derivatives, x, pumps = self._linear[1][wanted], self.kalman.x, len(state.wear)
        rows = np.zeros((len(derivatives), len(x)))
        rows[:, self._causes] = derivatives
        rows[:, self._floor] = rows[:, self.level]
        rows[:, self._gauges.head_errors] = derivatives[:, len(self._causes) - pumps :]
        rows[:, self._gauges.steepness] = rows[:, self._gauges.wear] * self.hydraulics.droops(state)
        departures = x.copy()
        departures[self.level] -= state.levels
        departures[self._factors] -= state.factors
        departures[self._gauges.wear] -= state.wear
        return state.values[wanted] + rows @ departures, rows

    def _inflows_in(self, state: SteadyState) -> tuple[np.ndarray, np.ndarray]:
        inflows, rows = self._outputs(state, slice(self.hydraulics.first_inflow, None))
        return inflows + self.kalman.x[self._inflow], rows + self._rows(self._inflow)

    def _imbalance(self) -> np.ndarray:
        """The m³/s that each tank seems to gain beyond the model, of late."""
        x = self.kalman.x
        return np.asarray(x[self._inflow] + self._areas * x[self.drift] - x[self._surge])

    def _note_witnesses(self, read: list[tuple[Gauge, float]], expected: np.ndarray, rows: np.ndarray) -> None:
        noises = self._gauges.equations(read, expected, rows.copy())[1]
        weights = rows[:, self.level] ** 2 / noises[:, None]
        for tank in np.flatnonzero(weights.max(axis=0) * self.ranges**2 > 4).tolist():
            self.witnesses[tank] = read[weights[:, tank].argmax()][0].signal

    def _rows(self, places: np.ndarray) -> np.ndarray:
        rows = np.zeros((len(places), len(self.kalman.x)))
        rows[np.arange(len(places)), places] = 1
        return rows

    def _areas_at(self, levels: np.ndarray) -> np.ndarray:
        return np.maximum([tank.area(level) for tank, level in zip(self._network.tanks, levels, strict=True)], 1e-3)
