"""What wrong forecasts cost: a closed loop under demand errors and clouds, or with perfect foresight of them."""

import argparse
import sys
import time
from collections import Counter
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

import owpf
from benchmarks.harness import UNWORN
from controller.loop.estimation.level_sensor import LevelSensor
from controller.loop.operator.alarms import Alarm
from controller.loop.planner import Solver
from controller.loop.state.estimate import Estimator, Level
from controller.site import InputError, Site, load_site
from controller.solve import Plan, Problem, RestrictionPoint, solve
from controller.solve.context import SolveContext, one_thread
from controller.solve.decoupled import plan_in_turn
from controller.solve.simulate.idle import no_worse_than_idle
from controller.solve.simulate.setpoints import merge_short_first_step
from sim.closed_loop import ClosedLoop
from sim.metering.meter import Meter
from sim.plant.conditions import Conditions
from sim.plant.plant import Plant
from storage.queries.history import History
from storage.store import Store
from telemetry.bus import Message
from telemetry.memory import MemoryBroker
from telemetry.messages import Forecast, Reading
from telemetry.topics import Topics

WIDER_PU = 0.0015  # which with the meter's own tolerance makes 0.002


class Oracle:
    """The controller's bus, with the truth in place of all that the plant says of the signals that it covers."""

    def __init__(self, broker: MemoryBroker, site: Site, truth: dict[str, Forecast]) -> None:
        self._bus, topics = broker.connect(), Topics(site.name)
        self.connected, self.connections = True, 1
        self.subscribe, self.publish = self._bus.subscribe, self._bus.publish
        self._untold = [Message(topics.forecast(signal), each.encode()) for signal, each in truth.items()]
        self._hidden = {topic(signal) for signal in truth for topic in (topics.forecast, topics.telemetry)}

    def receive(self, timeout: float = 0.0) -> list[Message]:
        told, self._untold = self._untold, []
        return told + [message for message in self._bus.receive() if message.topic not in self._hidden]


def what_will_happen(site: Site, start: datetime, days: int) -> dict[str, Forecast]:
    """Each step's true mean demands, sun and load, from a plant with the same seed that is sent ahead."""
    scout, conditions = Plant(site, MemoryBroker().connect(), start), Conditions(site, site.config.plant.seed)
    junctions = {site.water.node_ids[k]: k for k in np.flatnonzero(site.water.has_demand)} if site.water else {}
    signals = ["grid/load_multiplier", *(f"pv/{name}/available_kw" for name in site.pv)]
    signals += [f"junction/{name}/demand_lps" for name in junctions]
    horizon, rows = site.config.horizon, []
    for _ in range(1440 * days + horizon.steps * horizon.step_minutes):
        minute = conditions.at(int(scout.time.timestamp()))
        scout.advance(scout.time + timedelta(minutes=1))
        demands = 1000 * scout.water.state.outflows[list(junctions.values())] if scout.water else []
        rows.append([minute.load_multiplier, *minute.available_kw, *demands])
    means = np.array(rows).reshape(-1, horizon.step_minutes, len(signals)).mean(axis=1)
    return {
        signal: Forecast(start=start, step_minutes=horizon.step_minutes, values=values)
        for signal, values in zip(signals, means.T.tolist(), strict=True)
    }


def with_keys(site: Site, table: str, keys: dict[str, float]) -> Site:
    changed = getattr(site.config, table).model_copy(update=keys)
    return replace(site, config=site.config.model_copy(update={table: changed}))


def decoupled(problem: Problem, start_from: RestrictionPoint | None, _method: str, time_limit: float) -> Plan:
    """The `decoupled` method, but free to shut valves as the joint one is, so that only the coupling differs."""
    context = SolveContext(time_limit)
    with one_thread():
        found = plan_in_turn(problem, start_from.shifted(problem.grid) if start_from else {}, context)
        found = no_worse_than_idle(merge_short_first_step(found))
    return found.to_plan("decoupled", context.progress, context.seconds)


def believe_levels() -> None:
    """Takes the state estimator out of the plans, to show what it costs."""
    estimated = Estimator._level

    def as_read(estimator: Estimator, sensor: LevelSensor, reading: Reading | None) -> Level:
        return Level(reading.value, True, reading.time, 0.0) if reading else estimated(estimator, sensor, reading)

    Estimator._level = as_read  # type: ignore[assignment,method-assign]


def closed_loop(site: Site, store: Store, start: datetime, days: int, perfect: bool, solver: Solver) -> ClosedLoop:
    broker = MemoryBroker()
    bus = Oracle(broker, site, what_will_happen(site, start, days)) if perfect else broker.connect()
    loop = ClosedLoop(site, store, start, buses=(broker.connect(), bus), solver=solver)
    if power := site.config.power:
        wider = {"min_voltage_pu": power.min_voltage_pu - WIDER_PU, "max_voltage_pu": power.max_voltage_pu + WIDER_PU}
        loop.plant.meter, loop.baseline.meter = (Meter(with_keys(site, "power", wider)) for _ in range(2))
    return loop


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("site", nargs="?", type=Path, default=owpf.example("near_pv"), help="default: the example")
    parser.add_argument("--days", type=int, default=30)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--demand-error", type=float, default=0.1)
    parser.add_argument("--cloud-error", type=float, default=0.2)
    parser.add_argument("--perfect", action="store_true", help="know each step's true means, and keep no margins")
    parser.add_argument("--decoupled", action="store_true", help="plan the water first, and then the feeder")
    parser.add_argument("--believe-levels", action="store_true", help="plan from each level as read, not as estimated")
    parser.add_argument("--plant", type=Path, help="a worn EPANET file to run as the plant")
    parser.add_argument("--start", default="2026-07-13", help="in the site's time zone")
    parser.add_argument("--step-minutes", type=int, help="with a horizon of a day; default: the site's")
    arguments = parser.parse_args()
    try:
        worn = {"plant.network": str(arguments.plant.resolve()), **UNWORN} if arguments.plant else {}
        site = load_site(arguments.site, worn)
    except InputError as error:
        parser.error(str(error))
    site = with_keys(site, "plant", {key: getattr(arguments, key) for key in ("seed", "demand_error", "cloud_error")})
    if arguments.perfect:
        site = with_keys(site, "forecast", {"reliability": 0.0, "replan_minutes": 1440.0})
    if arguments.believe_levels:
        believe_levels()
    if minutes := arguments.step_minutes:
        site = with_keys(site, "horizon", {"step_minutes": minutes, "steps": 1440 // minutes})
    start, began = datetime.fromisoformat(arguments.start).replace(tzinfo=site.zone), time.process_time()

    triggers, lowest = Counter[str](), np.full(len(site.tanks), np.inf)
    with Store("sqlite://") as store:
        loop = closed_loop(
            site, store, start, arguments.days, arguments.perfect, decoupled if arguments.decoupled else solve
        )
        for day in range(1, arguments.days + 1):
            for cycle in loop.run(loop.start + timedelta(days=day)):
                triggers[cycle.trigger] += 1
                lowest = np.minimum(lowest, loop.plant.water.levels if loop.plant.water else [])
            so_far = loop.plant.meter.totals
            outside = f"{so_far.minutes_outside_voltage:.0f} minutes outside"
            print(f"day {day} of {arguments.days}: cost {so_far.cost:.0f}, {outside}", file=sys.stderr)
        alarms = History(store, site.name).alarms()

    print(f"{site.name}: {arguments.days} days in {time.process_time() - began:.0f} CPU s; cycles {dict(triggers)}")
    print("alarms:", dict(Counter(each.code for each in alarms)))
    for each in alarms:
        if each.code in (Alarm.SENSOR_FAULTY, Alarm.BURST_SUSPECTED):
            print(f"  {each.raised_at}: {each.message}")
    print("lowest tank levels, m:", np.round(lowest, 2))
    margins = cycle.snapshot.state.margins if cycle.snapshot else {}
    print("last margins:", {signal: float(np.max(each)) for signal, each in margins.items()})
    print(f"\n{'':<32}{'owpf':>14}{'own controls':>14}")
    both = loop.plant.meter.totals, loop.baseline.meter.totals
    for name in ("cost", "water_cost", "curtailment_cost", "stored_value", "unserved_m3", "minutes_below_pressure"):
        print(f"{name:<32}", *(f"{getattr(totals, name):>14.1f}" for totals in both), sep="")
    within = (1 - totals.minutes_outside_voltage / (1440 * arguments.days) for totals in both)
    print(f"{'minutes within voltage + 0.002':<32}", *(f"{share:>14.2%}" for share in within), sep="")


if __name__ == "__main__":
    main()
