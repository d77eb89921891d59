"""The water network's part of the subproblem, and its restriction point."""

from collections.abc import Mapping

import numpy as np

from controller.physics.friction import head_loss
from controller.physics.pumps import KW_PER_FLOW_AND_HEAD
from controller.site.water.epanet import LinkKind
from controller.solve.candidate import water_value_signal
from controller.solve.convex.affine import Affine
from controller.solve.convex.program import Program, Solution
from controller.solve.convex.recovery import valve_setting
from controller.solve.model.constraints.levels import LEVEL_TOLERANCE_M
from controller.solve.model.holds import HeldCommands
from controller.solve.model.penalties import PenaltyWeights
from controller.solve.model.problem import Problem
from controller.solve.model.pump_ranges import pump_ranges
from controller.solve.model.quantities import Linearised, Quantity
from controller.solve.model.setpoints import Commands
from controller.solve.reduced.damping import Damping
from controller.solve.reduced.link_laws import LEAST_RUNNING_FLOW, NO_FLOW, LinkLaws, link_roles
from controller.solve.reduced.water_corrections import corrections_from
from controller.solve.reduced.water_layout import layout_of
from controller.solve.reduced.water_limits import WaterLimits
from controller.solve.simulate.water import WaterRun
from telemetry import signals

_LEAST_SLOPE = 0.02  # m for each m³/s
_SHUT_CONDUCTANCE = 1e-9
_DRIBBLE = 2.0  # times the flow below which a pump is not delivering
_DRIBBLED_M = LEVEL_TOLERANCE_M / 2  # of the narrowest tank's level
_HEAD_SCALE_M = 10.0
_DAMPING_M = 15.0  # over a link's typical flow
_HEAD_COST = 2e-6  # of a typical step's, for a metre: without it the head of a pump with no flow would be arbitrary


class WaterBlock:
    """Holds the flow in every link, the head at every port, the tank levels, and which kept links are flowing."""

    def __init__(
        self,
        problem: Problem,
        penalties: PenaltyWeights,
        run: WaterRun,
        start: Mapping[str, np.ndarray],
        is_guess: bool,
        relaxed: bool,
    ) -> None:
        """Begins at a detailed simulation, or at what `start` holds of an earlier point."""
        assert problem.site.water and run.hydraulics
        self.problem, self.penalties, self.network = problem, penalties, problem.site.water
        self.layout = layout = layout_of(problem.site)
        self._relaxed = layout.switched & relaxed
        self._limits, self._damping = WaterLimits(problem, penalties, layout), Damping()
        self.energy_price = penalties.pump_price  # what one more kWh at each pump costs in all
        self._water_value = np.zeros(run.lowest_levels.shape)

        self.flow = run.hydraulics.flows.copy()
        self.heads = run.hydraulics.heads[:, layout.ports]
        self.heads = np.clip(self.heads, self.network.elevation.min() - 100, self.network.elevation.max() + 1000)
        self.levels = run.levels[1:]
        self.flowing = self.flow[:, layout.kept] > NO_FLOW * layout.typical_flow
        self.flowing |= (layout.adjustable | self._relaxed) & is_guess
        self._throttling = np.full(self.flowing.shape, np.inf)
        named = self._named()
        self._stopped, self._kept_running = np.zeros((2, *self.flowing.shape), dtype=bool)  # by `round_low_flows`
        self.is_warm = not is_guess and all(name in start for name in named)
        for name, values in named.items() if self.is_warm else ():
            values[:] = start[name] / 1000 if name.endswith("_lps") else start[name]
        self.correct(run, is_guess=is_guess)
        self.flowing |= self._dead_ends()

    def correct(self, run: WaterRun, is_guess: bool = False, backs_off: bool = False) -> None:
        """Takes in a simulation of the present point."""
        self.corrections = corrections_from(self.problem, self.layout, run, is_guess)
        self._assign_roles()
        if backs_off:
            self._limits.back_off(run)

    def _assign_roles(self) -> None:
        layout = self.layout
        self.roles = link_roles(layout, self.corrections, self._relaxed, HeldCommands.of(self.problem))
        for link, steps in self.problem.closed_links.items():
            self.roles.may_flow[:, layout.kept == link] &= ~steps[:, None]
        self.roles.may_flow[self._stopped], self.roles.must_flow[self._kept_running] = False, True
        is_chosen = self.roles.adjustable | (layout.kind == LinkKind.CHECK_VALVE)
        self.flowing = (self.flowing | ~is_chosen | self.roles.must_flow) & self.roles.may_flow
        self.flow[:, layout.kept] *= self.flowing

    def low_flows(self) -> np.ndarray:
        """By step and kept link: a pump that is free to stop, and runs so near shut-off that it may deliver nothing."""
        layout, roles, flow = self.layout, self.roles, self.flow[:, self.layout.kept]
        is_wet = flow > NO_FLOW * layout.typical_flow
        is_free = roles.adjustable & ~roles.must_flow & (layout.kind == LinkKind.PUMP)
        is_low = is_free & is_wet & (flow < LEAST_RUNNING_FLOW * layout.typical_flow / 2)
        for link in np.flatnonzero(is_low.any(axis=0)):
            is_low[:, link] &= ~layout.lifelines(is_wet & (np.arange(len(layout.kept)) != link))[:, link]
        return np.asarray(is_low)

    def round_low_flows(self) -> None:
        """Sum-up rounding (Sager, 2009): each such pump stops, or runs properly, so as to give about as much in all.

        It also stays stopped where it is now, or the next solve would only move its low flows there.
        """
        layout, is_low, flow = self.layout, self.low_flows(), self.flow[:, self.layout.kept]
        quanta = np.floor(np.cumsum(flow * is_low, axis=0) / (LEAST_RUNNING_FLOW * layout.typical_flow) + 0.5)
        runs = np.diff(quanta, axis=0, prepend=0) > 0
        is_dry = (
            (flow <= NO_FLOW * layout.typical_flow)
            & self.roles.may_flow
            & self.roles.adjustable
            & ~self.roles.must_flow
        )
        self._kept_running |= runs
        self._stopped |= (is_low | is_dry & is_low.any(axis=0)) & ~runs
        self._assign_roles()

    def misses_dribbles(self) -> bool:
        """Whether a tank would miss the water of the pumps that `commands` stops for giving next to nothing."""
        is_off = ~self._is_on(self._speeds()) & self.low_flows()
        missed_m3 = self.problem.grid.seconds @ (self.flow[:, self.layout.kept] * is_off)
        return bool((missed_m3 > _DRIBBLED_M * self._area.min(initial=np.inf)).any())

    def reopen(self) -> bool:
        """Opens every link that was shut to save money, since a limit may need it. Says whether there was any."""
        self.roles.may_flow[self._stopped], self._stopped[:] = True, False
        shut = ~self.flowing & (self.roles.may_flow & self.roles.adjustable | self._dead_ends())
        self.flowing = self.flowing | shut
        return bool(shut.any())

    def add_to(self, program: Program, stiffness: float) -> Linearised:
        """Adds the network's tangents, and its limits on levels and pressures."""
        problem, layout, network = self.problem, self.layout, self.network
        state = self.corrections.run.hydraulics
        assert state
        self._flow = program.variables(self.flow[:, layout.kept], self.flowing, layout.typical_flow)
        self._levels = program.variables(self.levels)
        opening = Affine.join([Affine.constant(problem.levels[None]), self._levels[:-1]], axis=0)
        junction_heads = program.variables(self.heads[:, layout.junction_ports], scale=_HEAD_SCALE_M)
        tank_heads = opening + network.elevation[layout.ports[layout.tank_ports]] + self.corrections.tank_head
        self._heads = Affine.join([junction_heads, tank_heads, Affine.constant(state.heads[:, network.reservoirs])], 1)

        loss, slope = self._tangents()
        self._conductance = np.where(self.corrections.is_open, 1 / slope, _SHUT_CONDUCTANCE)[:, layout.passive]
        self._free_flow = ((self.flow - loss / slope) * self.corrections.is_open)[:, layout.passive]
        demand = np.hstack([state.demands, np.zeros((len(loss), len(network.node_ids) - network.junctions))])
        self._model = model = layout.pipes.reduce(self._conductance, self._free_flow, demand, self._heads.value)
        into_pipes = (self._heads.change[:, layout.pipes.ports_of[layout.ports]] * model.outflow_gain).sum()
        outflow = into_pipes + model.outflow + (self._flow[:, layout.links_at] * layout.leaves).sum()

        self._balance(program, outflow, opening)
        kept_loss = loss[:, layout.kept], slope[:, layout.kept]
        self._laws = LinkLaws(layout, self.roles, self.corrections, self.flowing, self._flow, self._heads, kept_loss)
        self._laws.add_to(program, 2 * self.penalties.pressure)
        self._limits.add_pressures(program, self.corrections, model, self._heads)
        self._limits.add_levels(program, self.corrections, self._levels)
        self._add_curvature(program, slope[:, layout.kept], stiffness)
        program.add_squares(junction_heads.change, 1e-7 * self.penalties.money, is_cost=False)
        pump_kw, pumps = self._pump_power(program), slice(len(layout.pumps))
        gain = (
            self._heads[:, layout.end[pumps]]
            - self._heads[:, layout.start[pumps]]
            + self.corrections.extra_loss[:, layout.kept[pumps]]
        )
        self._limits.add_pump_ranges(program, self._flow[:, pumps], gain, self.flowing[:, pumps], self.roles)
        return {
            Quantity.LEVEL: lambda: self._levels,
            Quantity.PUMP_KW: lambda: pump_kw,
            Quantity.PUMP_FLOW: lambda: self._flow[:, : len(layout.pumps)],
            Quantity.PUMP_SPEED: lambda: self._speed(gain),
            Quantity.VALVE_FLOW: self._limited_flows,
            Quantity.SOURCE_FLOW: lambda: self._source_flow(outflow[:, layout.tank_ports.stop :]),
        }

    def advance(self, solution: Solution, may_switch: bool) -> bool:
        """Moves to the solution. If links `may_switch`, says whether any opened or shut."""
        layout = self.layout
        self._damping.learn(solution, 1e-3 * layout.typical_flow)
        self._limits.learn(solution)
        heads = layout.pipes.heads(self._model, solution[self._heads.change])
        across = heads[:, layout.pipes.start] - heads[:, layout.pipes.end]
        self.flow[:, layout.passive] = self._free_flow + self._conductance * across
        self.heads, self.levels = solution[self._heads], solution[self._levels]
        self._throttling = self._laws.throttling(solution)
        self.energy_price = solution.price(self._power_law) / -self.problem.grid.hours[:, None]
        self._water_value = solution.price(self._tank_law) / self._area
        before = self.flowing
        if may_switch:
            stays_open = (layout.kind > LinkKind.PUMP) & (not self.problem.shuts_valves)
            worthwhile = np.where(stays_open, self.penalties.pressure / 10, 5 * _HEAD_COST * self.penalties.money)
            lifelines = layout.lifelines(solution[self._flow] > NO_FLOW * layout.typical_flow)
            self.flowing = self._laws.next_flowing(solution, np.where(lifelines, np.inf, worthwhile))
        flow = solution[self._flow]
        self.flow[:, layout.kept] = np.where(self._laws.is_one_way, np.maximum(flow, 0), flow) * self.flowing
        return bool((before & ~self.flowing | self.flowing & ~before & ~self.roles.adjustable).any())

    def commands(self) -> Commands:
        """Recovers each pump's speed from its flow and head, and each valve's setting."""
        layout, last = self.layout, self.corrections.run.commands
        on, setting = last.on.copy(), last.setting.copy()
        flow, speeds = self.flow[:, layout.kept], self._speeds()
        pressure = self.heads - self.network.elevation[layout.ports]
        is_on = self._is_on(speeds)
        awaiting = layout.awaiting(self.roles.may_flow) & self.roles.adjustable
        for link in np.flatnonzero(layout.adjustable | self._relaxed):
            column, kind = layout.column[link], layout.kind[link]
            on[:, column] = is_on[:, link]
            ends = pressure[:, layout.start[link]], pressure[:, layout.end[link]]
            is_pump = kind == LinkKind.PUMP
            value = speeds[:, link] if is_pump else valve_setting(kind, flow[:, link], *ends, self._throttling[:, link])
            setting[:, column] = np.where(on[:, column], np.round(value, 6), setting[:, column])
            on[:, column] |= awaiting[:, link]
        return Commands(on, setting)

    def point(self) -> dict[str, np.ndarray]:
        point = {name: values * (1000.0 if name.endswith("_lps") else 1.0) for name, values in self._named().items()}
        return point | {
            water_value_signal(tank.id): self._water_value[:, k] for k, tank in enumerate(self.network.tanks)
        }

    def _is_on(self, speeds: np.ndarray) -> np.ndarray:
        """By step and kept link. A pump that would give next to nothing is stopped: it would only heat the water."""
        layout, pumps = self.layout, slice(len(self.layout.pumps))
        flow = self.flow[:, layout.kept]
        is_wet = flow > NO_FLOW * layout.typical_flow
        is_wet[:, pumps] &= flow[:, pumps] > _DRIBBLE * pump_ranges(self.problem.site).idle * speeds
        return np.asarray(is_wet | self.roles.must_flow | (layout.lifelines(is_wet) & self.flowing))

    def _dead_ends(self) -> np.ndarray:
        is_wet = self.flow[:, self.layout.kept] > NO_FLOW * self.layout.typical_flow
        return np.asarray(self.layout.dead_ends(self.flowing, is_wet) & self.roles.may_flow)

    def _named(self) -> dict[str, np.ndarray]:
        """Views of the parts of the point that a simulation cannot tell: a dry link may be open or shut."""
        layout, links, nodes = self.layout, self.network.link_ids, self.network.node_ids
        named = {
            signals.name("node", nodes[node], "head_m"): self.heads[:, k]
            for k, node in enumerate(layout.ports[layout.junction_ports])
        }
        for column, link in enumerate(layout.kept):
            named[signals.name("link", links[link], "flow_lps")] = self.flow[:, link]
            named[signals.name("link", links[link], "flowing")] = self.flowing[:, column]
        return named

    def _tangents(self) -> tuple[np.ndarray, np.ndarray]:
        loss, slope = head_loss(self.network, self.flow)
        throttled = self.corrections.throttling * np.abs(self.flow)
        slope = np.maximum(np.maximum(slope + 2 * throttled, self.layout.slope_when_still), _LEAST_SLOPE)
        return loss + throttled * self.flow + self.corrections.extra_loss, slope

    def _balance(self, program: Program, outflow: Affine, opening: Affine) -> None:
        layout, penalties, seconds = self.layout, self.penalties, self.problem.grid.seconds[:, None]
        # Water from nowhere must cost more than any limit that it could buy.
        unserved = 100 * penalties.volume * seconds * layout.flow_scale + 500 * penalties.pressure
        program.require(outflow[:, layout.junction_ports] * (1 / layout.flow_scale), 0.0, 0.0, penalty=unserved)
        levels = np.vstack([opening.value[:1], self.levels])
        volume, area = np.zeros((2, *levels.shape))
        for column, tank in enumerate(self.network.tanks):
            inside = np.clip(levels[:, column], tank.shape[0][0], tank.shape[0][-1])
            area[:, column] = tank.area(inside)
            volume[:, column] = tank.volume(inside) + area[:, column] * (levels[:, column] - inside)
        self._area = area[1:]
        gained = self._levels.change * area[1:] - opening.change * area[:-1] + np.diff(volume, axis=0)
        imbalance = gained + outflow[:, layout.tank_ports] * seconds + self.corrections.spill
        self._tank_law = program.require(imbalance * (1 / self._area), 0.0, 0.0, tolerance=1e-3)

    def _source_flow(self, outflow: Affine) -> Affine:
        """What a source gives counts, and what flows back into it does not."""
        return outflow * (outflow.value > -NO_FLOW * self.layout.flow_scale)

    def _speed(self, gain: Affine) -> Affine:
        """Along the tangent of gain = w²·H(q/w), whose derivative by w is (2·gain − q·slope)/w."""
        flow, speeds = self._flow[:, : len(self.layout.pumps)], self._speeds()
        slope = np.column_stack(
            [pump.head(flow.value[:, k], speeds[:, k])[1] for k, pump in enumerate(self.layout.pumps)]
        )
        by_gain = speeds / np.maximum(2 * gain.value - flow.value * slope, 1.0)
        is_chosen = self.roles.min_speed < self.roles.max_speed
        return ((gain.change - flow.change * slope) * (by_gain * is_chosen) + speeds) * self.flowing[:, : flow.shape[1]]

    def _limited_flows(self) -> Affine:
        layout, pipes, columns = self.layout, self.layout.pipes, []
        for link in self.problem.limited_links:
            if link in layout.kept:
                columns.append(self._flow[:, np.flatnonzero(layout.kept == link)])
                continue
            pipe = int(np.flatnonzero(layout.passive == link)[0])
            ends = np.array([pipes.start[pipe], pipes.end[pipe]])
            heads = (
                self._heads.change[:, pipes.ports_of[ends]] * self._model.head_gain[:, ends]
            ).sum() + self._model.heads[:, ends]
            columns.append((heads[:, :1] - heads[:, 1:]) * self._conductance[:, [pipe]] + self._free_flow[:, [pipe]])
        return Affine.join(columns, axis=1)

    def _speeds(self) -> np.ndarray:
        layout, roles, speeds = self.layout, self.roles, self.roles.max_speed.copy()
        for column in np.flatnonzero((roles.min_speed < roles.max_speed).any(axis=0)):
            link = layout.kept[column]
            gain = self.heads[:, layout.end[column]] - self.heads[:, layout.start[column]]
            gain = gain + self.corrections.extra_loss[:, link]
            speeds[:, column] = layout.pumps[column].speed(self.flow[:, link], gain)
        return np.clip(speeds, roles.min_speed, roles.max_speed)

    def _pump_power(self, program: Program) -> Affine:
        layout, pumps = self.layout, slice(len(self.layout.pumps))
        flow, gain = self._flow[:, pumps], self._heads[:, layout.end[pumps]] - self._heads[:, layout.start[pumps]]
        value, by_flow, by_gain = np.zeros((3, *flow.shape))
        for column, pump in enumerate(layout.pumps):
            speeds = self.roles.min_speed[:, column], self.roles.max_speed[:, column]
            tangent = pump.power_tangent(flow.value[:, column], np.maximum(gain.value[:, column], 0), speeds)
            value[:, column], by_flow[:, column], by_gain[:, column] = tangent
        flowing = self.flowing[:, pumps]
        power_kw = program.variables((value + self.corrections.extra_kw) * flowing, scale=self.penalties.rated_kw)
        self._power_law = program.require(
            power_kw.change - (flow.change * by_flow + gain.change * by_gain) * flowing, 0.0, 0.0
        )
        program.add_cost(gain * (_HEAD_COST * self.penalties.money * flowing))
        return power_kw

    def _add_curvature(self, program: Program, slope: np.ndarray, stiffness: float) -> None:
        """The pumps pay for what pipes dissipate, which grows like q³. That is what the tangents leave out."""
        layout, penalties = self.layout, self.penalties
        price = self.energy_price.mean(axis=1) if layout.pumps else self.problem.price
        price = np.clip(price, 0.3 * penalties.price, 20 * penalties.price)
        per_flow_and_head = (price * KW_PER_FLOW_AND_HEAD / 0.75 * self.problem.grid.hours)[:, None]
        ports, slots, others = layout.port_pairs
        across = self._heads.change[:, ports] - self._heads.change[:, others]
        conductance = np.maximum(-self._model.outflow_gain[:, ports, slots], 0)
        program.add_squares(across, 1.5 * per_flow_and_head * conductance, is_cost=False)
        resistance = slope * (layout.kind == LinkKind.CHECK_VALVE) / 2 + _DAMPING_M / layout.typical_flow
        self._damping.add(program, self._flow, stiffness * per_flow_and_head * resistance)
