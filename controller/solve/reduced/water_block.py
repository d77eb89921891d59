"""The water network's part of the subproblem, and its restriction point."""

from collections.abc import Mapping

import numpy as np

from controller.physics.friction import head_loss
from controller.physics.pipe_network import PortModel
from controller.physics.pumps import KW_PER_FLOW_AND_HEAD
from controller.site.epanet import LinkKind
from controller.solve.affine import Affine
from controller.solve.holds import HeldCommands
from controller.solve.limits import lowest_levels, margin_levels, source_windows
from controller.solve.problem import Problem
from controller.solve.program import Constraint, Program, Solution
from controller.solve.recovery import valve_setting
from controller.solve.reduced.damping import Damping
from controller.solve.reduced.link_laws import HEAD_TOLERANCE_M, NO_FLOW, LinkLaws, link_roles
from controller.solve.reduced.water_corrections import corrections_from
from controller.solve.reduced.water_layout import layout_of
from controller.solve.replay.water import WaterRun
from controller.solve.setpoints import Commands
from controller.solve.stakes import Stakes

_SLOWEST_M_PER_S = 0.02  # a still pipe's tangent has no resistance, so its slope is taken at this speed
_LEAST_SLOPE = 0.02  # m for each m³/s
_SHUT_CONDUCTANCE = 1e-9
_HEAD_SCALE_M = 10.0
_ROWS_PER_ZONE = 3
_FULL_CLEARANCE_M = 0.01


class WaterBlock:
    """Holds the flow in every link, the head at every port, the tank levels, and which kept links are flowing."""

    def __init__(
        self,
        problem: Problem,
        stakes: Stakes,
        run: WaterRun,
        start: Mapping[str, np.ndarray],
        is_guess: bool,
        relaxed: bool = False,
    ) -> None:
        """Begins at a detailed replay, or at what `start` holds of an earlier point."""
        assert problem.site.water and run.hydraulics
        self.problem, self.stakes, self.network = problem, stakes, problem.site.water
        self.layout = layout = layout_of(problem.site)
        self._relaxed = layout.switched & relaxed
        self._slowest = head_loss(self.network, _SLOWEST_M_PER_S * np.pi / 4 * self.network.diameter**2)[1]
        self._watched = np.zeros((2, problem.grid.steps, self.network.junctions), dtype=bool)
        self._damping = Damping()
        self._energy_price = np.abs(stakes.pump_price).mean(axis=1) if layout.pumps else np.zeros(problem.grid.steps)

        self.flow = run.hydraulics.flows.copy()
        self.heads = run.hydraulics.heads[:, layout.ports]
        self.heads = np.clip(self.heads, self.network.elevation.min() - 100, self.network.elevation.max() + 1000)
        self.levels = run.levels[1:]
        self.flowing = self.flow[:, layout.kept] > NO_FLOW * layout.typical_flow
        self.flowing |= (layout.adjustable | self._relaxed) & is_guess
        for name, values in self._named():
            if name in start:
                values[:] = start[name] / 1000 if name.endswith("_lps") else start[name]
        self.correct(run, is_guess)

    def correct(self, run: WaterRun, is_guess: bool = False) -> None:
        """Takes in a replay of the present point."""
        layout = self.layout
        self.corrections = corrections_from(self.problem, layout, run, is_guess)
        self.roles = link_roles(layout, self.corrections, self._relaxed, HeldCommands.of(self.problem))
        is_chosen = self.roles.adjustable | (layout.kind == LinkKind.CHECK_VALVE)
        self.flowing = (self.flowing | ~is_chosen | self.roles.must_flow) & self.roles.may_flow
        self.flow[:, layout.kept] *= self.flowing

    def add_to(self, program: Program) -> Affine:
        """Adds the network's tangents and limits, and returns the pumps' power."""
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
        demand = np.pad(state.demands, ((0, 0), (0, len(network.node_ids) - network.junctions)))
        self._model = layout.pipes.reduce(self._conductance, self._free_flow, demand, self._heads.value)
        into_pipes = self._follow(self._model.outflow_gain, np.s_[:, layout.pipes.ports_of[layout.ports]])
        outflow = into_pipes + self._model.outflow + (self._flow[:, layout.links_at] * layout.leaves).sum()

        self._balance(program, outflow, opening)
        kept_loss = loss[:, layout.kept], slope[:, layout.kept]
        self._laws = LinkLaws(layout, self.roles, self.corrections, self.flowing, self._flow, self._heads, kept_loss)
        self._laws.add_to(program, 2 * self.stakes.pressure)
        self._limit_pressures(program, self._model)
        self._limit_levels(program)
        self._add_curvature(program, junction_heads, slope[:, layout.kept])
        return self._pump_power(program)

    def advance(self, solution: Solution, may_switch: bool) -> bool:
        """Moves to the solution. If links `may_switch`, says whether any opened or shut."""
        layout = self.layout
        self._damping.learn(solution, 1e-3 * layout.typical_flow)
        heads = layout.pipes.heads(self._model, solution[self._heads.change])
        across = heads[:, layout.pipes.start] - heads[:, layout.pipes.end]
        self.flow[:, layout.passive] = self._free_flow + self._conductance * across
        self.heads, self.levels = solution[self._heads], solution[self._levels]
        self._throttling = self._laws.throttling(solution)
        for watched, (rows, constraint) in zip(self._watched, self._pressure_rows, strict=True):
            watched[rows] |= np.abs(solution.price(constraint)) > 1e-6 * self.stakes.money
        if layout.pumps:
            self._energy_price = solution.price(self._power_law).mean(axis=1) / -self.problem.grid.hours
        before = self.flowing
        if may_switch:
            self.flowing = self._laws.next_flowing(solution, 5 * self._head_cost)
        flow = solution[self._flow]
        self.flow[:, layout.kept] = np.where(self._laws.is_one_way, np.maximum(flow, 0), flow) * self.flowing
        return bool((self.flowing != before).any())

    def commands(self) -> Commands:
        """Recovers each pump's speed from its flow and head, and each valve's setting."""
        layout, last = self.layout, self.corrections.run.commands
        on, setting = last.on.copy(), last.setting.copy()
        flow, speeds = self.flow[:, layout.kept], self._speeds()
        pressure = self.heads - self.network.elevation[layout.ports]
        for link in np.flatnonzero(layout.adjustable | self._relaxed):
            column, kind = layout.column[link], layout.kind[link]
            is_wet = flow[:, link] > NO_FLOW * layout.typical_flow[link]
            on[:, column] = is_wet | self.roles.must_flow[:, link]
            ends = pressure[:, layout.start[link]], pressure[:, layout.end[link]]
            is_pump = kind == LinkKind.PUMP
            value = speeds[:, link] if is_pump else valve_setting(kind, flow[:, link], *ends, self._throttling[:, link])
            setting[:, column] = np.where(on[:, column], np.round(value, 6), setting[:, column])
        return Commands(on, setting)

    def point(self) -> dict[str, np.ndarray]:
        return {name: values * (1000.0 if name.endswith("_lps") else 1.0) for name, values in self._named()}

    def _named(self) -> list[tuple[str, np.ndarray]]:
        """Views of the parts of the point that a replay cannot tell: a dry link may be open or shut."""
        layout, links, nodes = self.layout, self.network.link_ids, self.network.node_ids
        return [
            *((f"link/{links[link]}/flow_lps", self.flow[:, link]) for link in layout.kept),
            *((f"link/{links[link]}/flowing", self.flowing[:, k]) for k, link in enumerate(layout.kept)),
            *(
                (f"node/{nodes[node]}/head_m", self.heads[:, k])
                for k, node in enumerate(layout.ports[layout.junction_ports])
            ),
        ]

    def _tangents(self) -> tuple[np.ndarray, np.ndarray]:
        loss, slope = head_loss(self.network, self.flow)
        throttled = self.corrections.throttling * np.abs(self.flow)
        slope = np.maximum(np.maximum(slope + 2 * throttled, self._slowest), _LEAST_SLOPE)
        return loss + throttled * self.flow + self.corrections.extra_loss, slope

    def _follow(self, gain: np.ndarray, ports: tuple[np.ndarray | slice, ...]) -> Affine:
        return (self._heads.change[ports] * np.where(np.abs(gain) > 1e-7, gain, 0)).sum()

    def _balance(self, program: Program, outflow: Affine, opening: Affine) -> None:
        problem, layout, stakes, config = self.problem, self.layout, self.stakes, self.problem.site.config.water
        assert config
        seconds, scale = problem.grid.seconds[:, None], float(np.mean(layout.typical_flow)) if len(layout.kept) else 0.1
        # Water from nowhere must cost more than any limit that it could buy.
        unserved = 10 * (stakes.water * 2000 * seconds * scale + 50 * stakes.pressure)
        program.require(outflow[:, layout.junction_ports] * (1 / scale), 0.0, 0.0, penalty=unserved)
        tanks = self.network.tanks
        if tanks:
            levels = np.vstack([opening.value[:1], self.levels])
            volume, area = (
                np.column_stack([of(tank, level) for tank, level in zip(tanks, levels.T, strict=True)])
                for of in (_volume_beyond_ends, lambda tank, level: tank.area(level))
            )
            gained = self._levels.change * area[1:] - opening.change * area[:-1] + np.diff(volume, axis=0)
            imbalance = gained + outflow[:, layout.tank_ports] * seconds + self.corrections.spill
            program.require(imbalance * (1 / area[1:]), 0.0, 0.0, tolerance=1e-3)
        for name, source in config.sources.items():
            port = int(np.flatnonzero(layout.ports == self.network.node_index[name])[0])
            given = program.variables(np.maximum(outflow.value[:, port], 0), scale=scale)
            program.require(given, 0.0)
            program.require(given - outflow[:, port], 0.0)
            windows, before = source_windows(problem, name)
            drawn = (given[np.tile(np.arange(len(windows)), (len(windows), 1))] * windows).sum() + before
            program.require(drawn, upper=source.max_daily_m3, penalty=stakes.volume / len(windows), tolerance=1.0)

    def _limit_pressures(self, program: Program, model: PortModel) -> None:
        """Only the worst few junctions of each zone get a row, and those that have had a binding one."""
        junctions, corrections = self.network.junctions, self.corrections
        pressure = model.heads[:, :junctions] - self.network.elevation[:junctions]
        low, high = self.problem.site.pressure_limits
        self._pressure_rows: list[tuple[tuple[np.ndarray, ...], Constraint]] = []
        for watched, room, sign, stake in (
            (
                self._watched[0],
                pressure + corrections.pressure_dip - low - self.problem.pressure_margins,
                1.0,
                self.stakes.pressure,
            ),
            (self._watched[1], high - pressure - corrections.pressure_peak, -1.0, self.stakes.pressure / 10),
        ):
            chosen = watched.copy()
            for zone in self.layout.zones:
                np.put_along_axis(chosen, zone[np.argsort(room[:, zone], axis=1)[:, :_ROWS_PER_ZONE]], True, axis=1)
            steps, nodes = rows = np.nonzero(chosen & np.isfinite(room))
            change = self._follow(model.head_gain[rows], (steps[:, None], self.layout.pipes.ports_of[nodes]))
            constraint = program.require(change * sign + room[rows], 0.0, penalty=stake, tolerance=HEAD_TOLERANCE_M / 2)
            self._pressure_rows.append((rows, constraint))

    def _limit_levels(self, program: Program) -> None:
        problem, stakes, levels = self.problem, self.stakes, self._levels
        replayed, high = self.corrections.run.levels[1:] * self.corrections.trusted, problem.site.level_limits[1]
        program.require(levels, lowest_levels(problem), penalty=stakes.level)
        program.require(levels, upper=np.clip(replayed, high - _FULL_CLEARANCE_M, high), penalty=stakes.level / 10)
        program.require(levels[-1], problem.end_levels, penalty=stakes.level)
        wanted = margin_levels(problem)
        is_near = (wanted > lowest_levels(problem)) & (self.levels < wanted + 0.25 * (high - wanted))
        if is_near.any():
            short = program.variables(np.maximum(wanted - self.levels, 0), is_near)
            program.require(short, 0.0)
            program.require(short + levels, wanted, where=is_near)
            program.add_cost(short * stakes.margin)

    @property
    def _head_cost(self) -> float:
        """A trifle for each metre of a pump's head: without it, that of a pump with no flow would be arbitrary."""
        return 2e-6 * self.stakes.money

    def _speeds(self) -> np.ndarray:
        layout, roles, speeds = self.layout, self.roles, self.roles.max_speed.copy()
        for column in np.flatnonzero((roles.min_speed < roles.max_speed).any(axis=0)):
            link = layout.kept[column]
            gain = self.heads[:, layout.end[column]] - self.heads[:, layout.start[column]]
            speeds[:, column] = layout.pumps[column].speed(
                self.flow[:, link], gain + self.corrections.extra_loss[:, link]
            )
        return np.clip(speeds, roles.min_speed, roles.max_speed)

    def _pump_power(self, program: Program) -> Affine:
        layout, pumps = self.layout, slice(len(self.layout.pumps))
        flow, gain = self._flow[:, pumps], self._heads[:, layout.end[pumps]] - self._heads[:, layout.start[pumps]]
        value, by_flow, by_gain = np.zeros((3, *flow.shape))
        for column, pump in enumerate(layout.pumps):
            nudge = 1e-3 * pump.rated_flow, 0.01
            flows = flow.value[:, column] + np.array([[0], [nudge[0]], [0]])
            gains = np.maximum(gain.value[:, column], 0) + np.array([[0], [0], [nudge[1]]])
            speed = pump.speed(flows, gains) if pump.pump.has_efficiency_curve else 1.0
            speed = np.clip(speed, self.roles.min_speed[:, column], self.roles.max_speed[:, column])
            power = pump.power_kw(flows, gains, speed)
            value[:, column], (by_flow[:, column], by_gain[:, column]) = (
                power[0],
                (power[1:] - power[0]) / np.c_[list(nudge)],
            )
        flowing = self.flowing[:, pumps]
        value = (value + self.corrections.extra_kw) * flowing
        power_kw = program.variables(value, flowing, self.stakes.rated_kw)
        tangent = flow.change * by_flow + gain.change * by_gain
        self._power_law = program.require((power_kw.change - tangent) * flowing, 0.0, 0.0)
        program.add_cost(gain * (self._head_cost * flowing))
        return power_kw

    def _add_curvature(self, program: Program, junction_heads: Affine, slope: np.ndarray) -> None:
        """Pumps pay for what pipes dissipate, which grows like q³: that is the curvature that the tangents leave out."""
        layout, stakes = self.layout, self.stakes
        per_flow_and_head = KW_PER_FLOW_AND_HEAD / 0.75 * self.problem.grid.hours[:, None]
        price = np.clip(self._energy_price, 0.05 * stakes.price, 20 * stakes.price)[:, None]
        self._damping.add(program, self._flow, price * per_flow_and_head * TUNE[0] / layout.typical_flow)
        program.add_squares(junction_heads.change, 1e-7 * stakes.money, is_cost=False)


TUNE = [10.0]


def _volume_beyond_ends(tank, level: np.ndarray) -> np.ndarray:  # type: ignore[no-untyped-def]
    inside = np.clip(level, tank.shape[0][0], tank.shape[0][-1])
    return np.asarray(tank.volume(inside) + tank.area(inside) * (level - inside))
