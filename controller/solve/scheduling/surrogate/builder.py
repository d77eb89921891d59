"""Measures the surrogate in EPANET, one step at a time around a run."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from controller.site.water.engine_controls import LevelControl
from controller.site.water.epanet import HydraulicError
from controller.solve.context import SolveContext
from controller.solve.model.setpoints import Commands
from controller.solve.scheduling import tuning
from controller.solve.scheduling.nonconvergence import NonConvergenceRisk
from controller.solve.scheduling.stations import Station
from controller.solve.scheduling.surrogate.float_switches import SwitchModel, find_float_switches
from controller.solve.scheduling.surrogate.model import Surrogate
from controller.solve.scheduling.surrogate.step_outputs import StepOutputs
from controller.solve.simulate.water import WaterRun, WaterSimulator
from controller.solve.simulate.water_steps import WaterSteps

Trial = tuple[np.ndarray, np.ndarray]  # which actuators are on, and the tank levels


class SurrogateBuilder:
    """Identifies the surrogate by finite differences: one trial for each tank and each mode.

    It has an engine of its own, in which no control acts, and no tank is full or empty unless it is put so.

    With a `stride` above 1, one step's measurements stand for its neighbours too. With a long one, only tanks that are
    nearly full are tried full.
    """

    def __init__(self, outputs: StepOutputs, stations: list[Station], risk: NonConvergenceRisk) -> None:
        self.outputs, self.stations, self._risk = outputs, stations, risk
        self.simulator = simulator = WaterSimulator(outputs.problem)
        self._second: SurrogateBuilder | None = None
        self._switches = find_float_switches(simulator)
        for link in simulator.automatic_links:
            simulator.engine.take_over(link)
        simulator.engine.refine_accuracy()
        self._low, self._high = outputs.bottom + tuning.INSIDE_M, outputs.top - tuning.INSIDE_M
        problem = outputs.problem
        self._snapshots = min(
            -(-60 * problem.grid.step_minutes // max(simulator.engine.hydraulic_step, tuning.SNAPSHOT_SECONDS)),
            tuning.MOST_SNAPSHOTS,
        )
        self.solves_per_step = self._snapshots * (
            1 + len(outputs.top) + len(self._switches) + sum(len(each.distinct) for each in stations)
        )

    def measure(self, run: WaterRun, stride: int, context: SolveContext) -> Surrogate | None:
        """None if the time runs out first."""
        steps, tanks, size = len(run.pump_kw), len(self._low), self.outputs.size
        effects = [np.zeros((steps, len(station.modes), size)) for station in self.stations]
        model = Surrogate(
            self.outputs,
            self.stations,
            base=np.zeros((steps, size)),
            effects=effects,
            slope=np.zeros((steps, tanks, size)),
            owner=np.zeros(tanks, dtype=int),
            refusal=[],
            refused=np.zeros((steps, tanks)),
            switches=SwitchModel.unmeasured(self._switches, steps, size),
        )
        blocks = [range(first, min(first + stride, steps)) for first in range(0, steps, stride)]
        if not self._in_each(blocks, context, lambda builder, block: builder._measure_responses(model, run, block)):
            return None
        model.owner[:] = np.argmax([model.filling(station) for station in range(len(effects))], axis=0)
        for tank, owner in enumerate(model.owner):
            model.refusal.append(np.zeros(effects[owner].shape))
            model.refusal[tank][..., tank] = -1
            if stride > tuning.FINE_STRIDE:  # where it is not measured, filling the tank may leave a pump idle
                model.refusal[tank][..., self.outputs.cost] = (
                    tuning.UNMEASURED_REFUSAL_COST * self.outputs.penalties.water * self.outputs.area[tank]
                )
        every_tank = stride <= tuning.FINE_STRIDE
        if not self._in_each(
            blocks, context, lambda builder, block: builder._measure_refusals(model, run, block, every_tank)
        ):
            return None
        for block in blocks:  # the base is that of every switch shut
            for step in block:
                model.base[step] -= (
                    model.switches.states([run.automatic[block[len(block) // 2]]])[0] @ model.switches.effect[step]
                )
        return model

    @property
    def solves(self) -> int:
        return self.simulator.engine.solves + (self._second.solves if self._second else 0)

    def _in_each(
        self, blocks: list[range], context: SolveContext, measure: Callable[["SurrogateBuilder", range], None]
    ) -> bool:
        """False if the time runs out first. A large network's blocks are shared with a second engine, on another core.

        Each block restarts its engine and fills only its own steps, so the result is the same as with one.
        """

        def measure_all(builder: SurrogateBuilder, share: list[range]) -> bool:
            for block in share:
                if context.out_of_time:
                    return False
                measure(builder, block)
            return True

        if not self.simulator.engine.solves_in_threads:
            return measure_all(self, blocks)
        self._second = self._second or SurrogateBuilder(self.outputs, self.stations, self._risk)
        with ThreadPoolExecutor(1) as pool:
            other = pool.submit(measure_all, self._second, blocks[1::2])
            return measure_all(self, blocks[::2]) & other.result()

    def _measure_responses(self, model: Surrogate, run: WaterRun, block: range) -> None:
        middle, on, levels = self._centre(run, block)
        shifts = (
            tuning.LEVEL_PERTURBATION
            * (self._high - self._low)
            * np.where(levels > (self._low + self._high) / 2, -1, 1)
            + 1e-9
        )
        trials = [(on, levels), *((on, perturbed) for perturbed in levels + np.diag(shifts))]
        perturbed, rows = slice(1, len(trials)), []
        for station in self.stations:
            # From most pumps to fewest, since EPANET takes far longer over a start than over a stop.
            modes = [mode for mode in station.distinct[::-1] if mode != station.like[station.modes_of(on[None])[0]]]
            row_of = np.zeros(len(station.modes), dtype=int)
            row_of[modes] = len(trials) + np.arange(len(modes))
            rows.append(row_of[station.like])
            trials += [(station.with_modes(on, mode), levels) for mode in modes]
        was_open = model.switches.states([run.automatic[middle]])[0]
        toggles = [
            (each.shuts, each.opens) if state else (each.opens, each.shuts)
            for each, state in zip(self._switches, was_open, strict=True)
        ]
        readings = self._probe(run, middle, trials, toggles)
        for step in block:
            results = self._outputs(readings, step)
            results[~readings.balanced] = results[readings.balanced.argmax()]
            slope = (results[perturbed] - results[0]) / shifts[:, None]
            model.slope[step] = (
                slope * (tuning.STEEPEST_SLOPE / np.maximum(-np.diag(slope), tuning.STEEPEST_SLOPE))[:, None]
            )
            model.base[step] = results[0] - levels @ model.slope[step]
            model.switches.effect[step] = (results[len(trials) :] - results[0]) * np.where(was_open, -1, 1)[:, None]
            for effects, each in zip(model.effects, rows, strict=True):
                effects[step] = results[each] - results[0]
                effects[step, ~readings.balanced[each], self.outputs.cost] = self.outputs.unsolvable_cost

    def _measure_refusals(self, model: Surrogate, run: WaterRun, block: range, every_tank: bool) -> None:
        outputs, (middle, on, levels) = self.outputs, self._centre(run, block)

        def if_open(step: int, tank: int, full: np.ndarray) -> np.ndarray:
            return np.asarray(model.base[step] + full @ model.slope[step] + model.effects[model.owner[tank]][step])

        trials, cases = [], []
        for tank in np.flatnonzero(
            every_tank | (levels > tuning.NEARLY_FULL * outputs.top + (1 - tuning.NEARLY_FULL) * outputs.bottom)
        ).tolist():
            full = np.where(np.arange(len(levels)) == tank, outputs.top, levels)
            station = self.stations[model.owner[tank]]
            for mode in station.distinct[if_open(middle, tank, full)[station.distinct, tank] > 0.01][::-1]:
                trials.append((station.with_modes(on, mode), full))
                cases.append((tank, mode, full))
        if not trials:
            return
        readings = self._probe(run, middle, trials)
        for step in block:
            for (tank, mode, full), shut, solved in zip(
                cases, self._outputs(readings, step), readings.balanced, strict=True
            ):
                opened = if_open(step, tank, full)[mode]
                if solved and opened[tank] > 1e-3 and shut[tank] < 0.9 * opened[tank]:  # or else the tank overflows
                    refusal = (shut - opened) / opened[tank]
                    refusal[tank] = min(refusal[tank], -1)
                    # A room is the least within the step, so filling the tank part of the way through adds none.
                    refusal[outputs.room] = np.minimum(refusal[outputs.room], 0)
                    model.refusal[tank][step, self.stations[model.owner[tank]].like == mode] = refusal

    def _centre(self, run: WaterRun, block: range) -> tuple[int, np.ndarray, np.ndarray]:
        middle = block[len(block) // 2]
        return middle, run.commands.on[middle], np.clip(run.levels[middle], self._low, self._high)

    def _outputs(self, readings: WaterSteps, step: int) -> np.ndarray:
        """As if the trials had been of this step, whose length and prices may differ."""
        rise = readings.tank_inflow * self.outputs.problem.grid.seconds[step] / self._area
        moved = replace(readings, closing_levels=readings.opening_levels + rise)
        return np.nan_to_num(self.outputs.pack(np.full(len(rise), step), moved, rise))

    def _probe(
        self, run: WaterRun, step: int, trials: list[Trial], toggles: Sequence[tuple[LevelControl, LevelControl]] = ()
    ) -> WaterSteps:
        """Each of `toggles` adds a trial like the first, with one control applied; the other puts that back."""
        simulator, recorder = self.simulator, self.simulator.recorder
        self._area = np.array(
            [tank.area(level) for tank, level in zip(simulator.network.tanks, run.levels[step], strict=True)]
        )
        self._reset(run, step)
        recorder.clear()
        last_on = trials[0][0]
        for on, levels in trials:
            # A solve that goes astray spoils the next one's first guess, and may have been spoilt by the last.
            simulator.command(on, run.commands.setting[step])
            is_sound = self._take_snapshots(step, levels)
            self._risk.note(last_on, on, is_sound)
            if not is_sound:
                recorder.discard_step()
                self._reset(run, step)
                simulator.command(on, run.commands.setting[step])
                if not self._take_snapshots(step, levels):
                    self._reset(run, step)
            last_on = on
        for there, back in toggles:
            simulator.command(trials[0][0], run.commands.setting[step])
            simulator.engine.apply(there.link, there.setting)
            self._take_snapshots(step, trials[0][1])
            simulator.engine.apply(back.link, back.setting)
        on, levels = (np.array(each) for each in zip(*trials, *trials[:1] * len(toggles), strict=True))
        return recorder.summary(Commands(on, np.tile(run.commands.setting[step], (len(on), 1))), levels)

    def _take_snapshots(self, step: int, levels: np.ndarray) -> bool:
        simulator, engine, recorder = self.simulator, self.simulator.engine, self.simulator.recorder
        problem, highest, is_sound = simulator.problem, np.maximum(levels, self._high), True
        seconds = problem.grid.seconds[step] / self._snapshots
        recorder.begin_step()
        for snapshot in range(self._snapshots):
            if snapshot and is_sound:
                levels = np.maximum(
                    np.minimum(levels + recorder.last_tank_inflow() * seconds / self._area, highest), self._low
                )
            simulator.set_levels(levels)
            engine.set_clock(int(problem.elapsed[step] + snapshot * seconds))
            try:
                is_sound &= engine.solve()
            except HydraulicError:
                is_sound = False
            is_sound &= recorder.read(is_sound, tuning.WILD_FLOW)
            recorder.hold(seconds)
        return is_sound

    def _reset(self, run: WaterRun, step: int) -> None:
        self.simulator.engine.restart(0)
        self.simulator.restore(run.automatic[step])
        self.simulator.set_inputs(step)
