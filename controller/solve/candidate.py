"""A simulated candidate for the plan: its cost, the limits that it breaks, and how it ranks."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from controller.solve.model.constraints import power_limits, water_limits
from controller.solve.model.constraints.levels import margin_levels
from controller.solve.model.constraints.limit import Check
from controller.solve.model.constraints.pressures import DEEPEST_PRESSURE_M
from controller.solve.model.constraints.signal_limits import SignalLimit
from controller.solve.model.constraints.switching import SwitchingLimit
from controller.solve.model.objective import plan_cost
from controller.solve.model.objective.preferences import hourly_preferences
from controller.solve.model.penalties import PenaltyWeights
from controller.solve.model.problem import Problem
from controller.solve.model.quantities import Simulation
from controller.solve.model.ratings import Ratings
from controller.solve.model.setpoints import dispatch_series
from controller.solve.model.tank_roles import empty_tanks
from controller.solve.plan import Iteration, Plan, RestrictionPoint, Violation
from controller.solve.simulate.power import PowerRun
from controller.solve.simulate.water import WaterRun
from telemetry import signals

_NEGLIGIBLE_M3 = 0.01
AS_MUCH = 1.0005  # times the volume unserved: what seeps through EPANET's closed links differs by this


def feeder_price_signal(pump: str) -> str:
    """What one more MWh at this pump costs the feeder. A method may leave it in the point, and the plan shows it."""
    return signals.name("pump", pump, "feeder_price_per_mwh")


def water_value_signal(tank: str) -> str:
    """Likewise, what one more m³ in this tank would save."""
    return signals.name("tank", tank, "value_per_m3")


@dataclass(frozen=True, eq=False)
class Candidate:
    problem: Problem
    penalties: PenaltyWeights
    water: WaterRun | None
    power: PowerRun | None
    point: Mapping[str, np.ndarray] = field(default_factory=dict)  # what a method keeps besides the setpoints

    @property
    def simulation(self) -> Simulation:
        return Simulation(self.water, self.power)

    @property
    def pump_kw(self) -> np.ndarray:
        return self.simulation.pump_kw

    @cached_property
    def cost(self) -> dict[str, float]:
        return plan_cost(self.problem, self.simulation)

    @cached_property
    def violations(self) -> list[Violation]:
        return [violation for check in self.checks for violation in check.violations(self.problem.grid)]

    @cached_property
    def unserved_m3(self) -> float:
        """Known only from a pressure-driven simulation."""
        volume = float(self.water.unserved[:, 0] @ self.problem.grid.seconds) if self.water else 0.0
        return volume if volume >= _NEGLIGIBLE_M3 else 0.0

    @cached_property
    def may_be_short(self) -> bool:
        """Whether demand may have gone unmet, so that only a pressure-driven simulation can be believed."""
        return any(
            each.limit == "unbalanced_solves"
            or (each.limit == "min_pressure_m" and each.value < self.problem.site.full_service_pressure)
            or (each.limit == "min_level_m" and empty_tanks(self.problem, self.simulation.hydraulic).any())
            for each in self.violations
        )

    @property
    def breaks_switching(self) -> bool:
        return any(isinstance(check.limit, SwitchingLimit) and check.excess.any() for check in self.checks)

    @cached_property
    def penalty(self) -> float:
        return sum(check.penalty() for check in self.checks)

    @cached_property
    def margin_cost(self) -> float:
        """Of coming nearer to the levels' and pressures' limits, and to the last start, than the margins allow."""
        if not self.water:
            return 0.0
        short_m = np.maximum(margin_levels(self.problem) - self.water.levels[1:], 0)
        return float((short_m @ self.penalties.margin).sum() + sum(each.margin_cost() for each in self.checks))

    @cached_property
    def objective(self) -> float:
        """What the methods minimise within the limits: the cost, and what is worth avoiding but is on no bill."""
        problem, penalties, hours = self.problem, self.penalties, self.problem.grid.hours
        extra = problem.terms.hourly_cost(self.pump_kw).sum(axis=1) @ hours if problem.terms else 0.0
        if self.water:
            extra += hourly_preferences(problem, self.water) @ hours + self.margin_cost
            if problem.conceded_m3 / AS_MUCH <= self.unserved_m3 <= problem.conceded_m3 * AS_MUCH:
                extra += penalties.unserved * (problem.conceded_m3 - self.unserved_m3)  # or noise would outweigh cost
        if self.power:
            extra += (
                penalties.tiebreak * (problem.available_kw.sum(axis=1) - self.power.dispatch.real.sum(axis=1)) @ hours
            )
        return float(self.cost["total"] + extra)

    @property
    def merit(self) -> float:
        """Lower is better."""
        return self.objective + self.penalty

    @cached_property
    def checks(self) -> list[Check]:
        simulation = self.simulation
        return [limit.check(simulation) for limit in water_limits(self.problem) + power_limits(self.problem)]

    def setpoint_series(self) -> dict[str, np.ndarray]:
        site = self.problem.site
        series = self.water.commands.to_series(site) if self.water else {}
        return series | (dispatch_series(site, self.power.dispatch) if self.power else {})

    def warm_start(self) -> dict[str, np.ndarray]:
        """The named values from which any method can carry on."""
        return {**self.point, **self.setpoint_series()}

    def to_plan(self, method: str, progress: list[Iteration], seconds: float) -> Plan:
        series = self._limited_series() | self._water_series() | self._power_series() | self.setpoint_series()
        site = self.problem.site
        reasons = [*map(feeder_price_signal, site.pump_ids), *(water_value_signal(tank.id) for tank in site.tanks)]
        series |= {name: self.point[name] for name in reasons if name in self.point}
        lowest_m, lowest_at = self._lowest_pressures()
        series |= {signals.MIN_PRESSURE: lowest_m} if lowest_at else {}
        return Plan(
            min_pressure_at=lowest_at,
            grid=self.problem.grid,
            method=method,
            cost={name: round(value, 6) + 0.0 for name, value in self.cost.items()},
            series={name: (np.round(series[name], 6) + 0).tolist() for name in sorted(series)},
            violations=self.violations,
            warnings=self.power.warnings if self.power else [],
            binding=[each for check in self.checks if check.limit.can_bind() for each in check.binding()],
            progress=progress,
            solve_seconds=seconds,
            restriction_point=RestrictionPoint(
                self.problem.grid.edges, {name: np.round(v, 6) + 0.0 for name, v in self.warm_start().items()}
            ),
        )

    def _limited_series(self) -> dict[str, np.ndarray]:
        limits = [check.limit for check in self.checks if isinstance(check.limit, SignalLimit)]
        return {name: values for limit in limits for name, values in limit.series(self.simulation).items()}

    def _lowest_pressures(self) -> tuple[np.ndarray, list[str]]:
        """In each step, of the junctions that have a demand or a limit."""
        network, watched = self.problem.site.water, np.flatnonzero(np.isfinite(self.problem.site.pressure_limits[0]))
        if not (network and self.water and len(watched)):
            return np.zeros(0), []
        pressure = np.maximum(self.water.lowest_pressure[:, watched], -DEEPEST_PRESSURE_M)
        return pressure.min(axis=1), [network.node_ids[node] for node in watched[pressure.argmin(axis=1)]]

    def _water_series(self) -> dict[str, np.ndarray]:
        run, site = self.water, self.problem.site
        series = {signals.pump_power(name): kw for name, kw in zip(site.pump_ids, self.pump_kw.T, strict=True)}
        if run and site.water and site.config.water:
            prices = 1000 * self.problem.pump_price.T
            series |= {
                signals.name("pump", name, "price_per_mwh"): each
                for name, each in zip(site.pump_ids, prices, strict=True)
            }
            for name, speed, flow in zip(site.pump_ids, run.pump_speed.T, run.pump_flow.T, strict=True):
                series |= {signals.pump_speed(name): speed, signals.pump_flow(name): 1000 * flow}
            series |= {
                signals.tank_level(tank.id): level for tank, level in zip(site.tanks, run.levels[1:].T, strict=True)
            }
            series |= {
                signals.valve_open(each.id): 1 * each.is_open(run.commands.on) for each in site.interlocks.followers
            }
            if self.unserved_m3:
                series[signals.UNSERVED] = run.unserved[:, 0] * self.problem.grid.seconds
            for node, flow in zip(site.water.reservoirs, run.source_flow.T, strict=True):
                if (name := site.water.node_ids[node]) in site.config.water.sources:
                    series[signals.source_flow(name)] = 1000 * flow
        return series | {signals.PRICE: 1000 * self.problem.price}

    def _power_series(self) -> dict[str, np.ndarray]:
        run, problem, site = self.power, self.problem, self.problem.site
        if not run:
            return {}
        series = {signals.pv_available(name): kw for name, kw in zip(site.pv, problem.available_kw.T, strict=True)}
        series |= Ratings(problem).energy_series(run.dispatch.real)
        return series | {
            signals.SUBSTATION_POWER: run.substation_kw,
            signals.MIN_VOLTAGE: run.lowest_pu.min(axis=1, initial=np.inf),
            signals.MAX_VOLTAGE: run.highest_pu.max(axis=1, initial=0),
        }


def better(first: Candidate | None, second: Candidate) -> Candidate:
    """A plan within its limits beats any that is not, and one that serves all demand beats one that may not.

    After that, merit decides, and a tie keeps `first`.
    """

    def rank(each: Candidate) -> tuple[bool, bool, float, float]:
        return bool(each.violations), each.may_be_short, each.unserved_m3 or np.inf, each.merit

    return second if first is None or rank(second) < rank(first) else first
