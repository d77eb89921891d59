"""What the network's own controls would do from the present state, to decide whether to hand over to them."""

import logging
from collections.abc import Collection
from dataclasses import replace
from datetime import datetime

from controller.loop.io.dispatch import Dispatch
from controller.loop.schedule import device_commands
from controller.loop.snapshot import Snapshot
from controller.site import Site
from controller.site.errors import InputError, SolveError
from controller.solve import Problem, RestrictionPoint
from controller.solve.accounting.baseline import baseline_water
from controller.solve.model.problem import Closure
from controller.solve.model.setpoints import Commands, switch_signal
from controller.solve.model.sides import water_side
from controller.solve.simulate.water import WaterRun, WaterSimulator
from telemetry import signals

log = logging.getLogger(__name__)

LOOKAHEAD_STEPS = 2  # the present one, and as long as its setpoints outlast it
CLEARLY_MORE_M3 = 1.0


def beats_local_control(site: Site, snapshot: Snapshot, point: RestrictionPoint) -> bool:
    """Whether, with the pumps that are held off, these setpoints leave less demand unserved than the own controls.

    How a float switch stands is not known while its pump is commanded. So setpoints that serve all demand also win if
    the own controls would not with every such pump stopped, as they are by full tanks.
    """
    near = snapshot.shortened(LOOKAHEAD_STEPS)
    levels = {signals.tank_level(tank.id): tank.max_level for tank in site.tanks}
    full = replace(near, state=replace(near.state, readings={**near.state.readings, **levels}))

    def lost_m3(run: WaterRun) -> float:
        return float(run.unserved[:, 0] @ near.grid.seconds)

    try:
        if not site.water or not (commands := Commands.from_series(site, near.grid.steps, point.shifted(near.grid))):
            return False
        planned = lost_m3(WaterSimulator(_pressure_driven(site, near)).run(commands))
        cases = [near, full] if planned < CLEARLY_MORE_M3 else [near]
        return any(planned + CLEARLY_MORE_M3 < lost_m3(_own_run(site, each)) for each in cases)
    except (InputError, SolveError) as error:
        log.warning("The own controls could not be compared with the last plan: %s", error)
        return False


def _own_run(site: Site, snapshot: Snapshot) -> WaterRun:
    """The own controls know nothing of holds, so a pump that is held off is shut in."""
    state, start = snapshot.state, snapshot.grid.start
    holds = {name: state.holds.get(signals.pump_speed(name)) for name in site.pump_ids}
    stopped = tuple(Closure(name, start, hold[1]) for name, hold in holds.items() if hold and not hold[0])
    shut_in = replace(snapshot, state=replace(state, closures=state.closures + stopped))
    return baseline_water(_pressure_driven(site, shut_in), detailed=False)


def _pressure_driven(site: Site, snapshot: Snapshot) -> Problem:
    return replace(water_side(snapshot.problem(site)), pressure_driven=True)


def as_under_local_control(
    site: Site, withdrawn: Dispatch, snapshot: Snapshot, held: Collection[str], since: datetime
) -> Dispatch:
    """From then, each pump and valve that has no `held` signal is told to do what its own controls will."""
    try:
        series = _own_run(site, snapshot.shortened(1)).commands.to_series(site)
    except (InputError, SolveError) as error:
        log.warning("The own controls could not be simulated: %s", error)
        return withdrawn
    free = [each for each in site.actuators if not {switch_signal(each), signals.valve_setting(each.id)} & set(held)]
    commands = device_commands(free, lambda signal: float(series[signal][0]))
    overrides = {device: fields | {"valid_from": since} for device, fields in commands.items()}
    return replace(withdrawn, overrides=withdrawn.overrides | overrides)
