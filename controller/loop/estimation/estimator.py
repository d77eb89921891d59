"""Runs the filter every few minutes, and says what each level sensor and each district is doing."""

import zlib
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from datetime import datetime, timedelta

import numpy as np

from controller.loop.estimation.bursts import BurstDetector, UsualUse
from controller.loop.estimation.level_sensor import LevelSensor, SensorRecord
from controller.loop.estimation.positions import Positions
from controller.loop.estimation.water_filter import WaterFilter
from controller.loop.estimation.windfalls import Windfalls
from controller.loop.estimation.zones import SupplyZones
from controller.loop.schedule import Schedule
from controller.loop.state.read_backs import ReadBacks
from controller.site import Site
from controller.site.timegrid import DAY, week_seconds
from controller.solve.model.problem import Problem
from telemetry import signals
from telemetry.messages import Reading

INTERVAL = timedelta(minutes=4.5)  # the least between two runs, other than a cycle's
LONGEST_INTERVAL = timedelta(minutes=65)  # over more, one steady state says nothing of what the tanks did
SAME_MOMENT = timedelta(minutes=2)  # a gauge that was read earlier may show the pumps as they were then
FORECAST_AGE = timedelta(hours=6)  # bursts are held against a forecast so old, since a new one would follow them
LEAST_DEMAND = 0.5  # of its tanks' volume in a day: the scale of a district that has few customers or none


@dataclass(frozen=True)
class EstimatorState:
    """All that the estimator needs after a restart."""

    time: datetime | None = None
    states: dict[str, tuple[float, float]] = field(default_factory=dict)
    sensors: dict[str, SensorRecord] = field(default_factory=dict)  # by tank
    districts: dict[str, UsualUse] = field(default_factory=dict)
    windfalls: dict[str, tuple[float, ...]] = field(default_factory=dict)
    network: int = 0  # a checksum of its file


class WaterEstimator:
    """Give it each valid reading, and call `advance` often. The site must have a tank."""

    def __init__(self, site: Site, read_backs: ReadBacks, stored: EstimatorState) -> None:
        assert site.water
        self._site, self._network = site, site.water
        self._zones = zones = SupplyZones.of(site.water)
        self._checksum = zlib.crc32(site.water.inp.text.encode())
        # What was learnt of another model's errors would mislead this one.
        fits = stored.network == self._checksum
        states = {name: each for name, each in stored.states.items() if fits or name.startswith(("level ", "bias "))}
        self.filter = WaterFilter(site, zones, states)
        self.positions = Positions(site, read_backs)
        self.sensors = [
            LevelSensor(tank, index, self.filter, site.config.daemon, stored.sensors.get(tank.id, SensorRecord()))
            for index, tank in enumerate(site.tanks)
        ]
        self._detectors = list(self._burst_detectors(stored))
        self._windfalls = Windfalls(site.tanks, stored.windfalls)
        self._junctions = {signals.junction_demand(name): k for k, name in enumerate(site.water.node_ids)}
        self._levels = {sensor.signal for sensor in self.sensors}
        self._time = stored.time
        self._new: dict[str, Reading] = {}
        self._newest: datetime  # of their times
        self._latest_problem: Problem | None = None
        self._earlier_problem: Problem | None = None

    def stored(self) -> EstimatorState:
        sensors = {tank.id: sensor.record for tank, sensor in zip(self._site.tanks, self.sensors, strict=True)}
        districts = {each.name: each.usual for each in self._detectors}
        states, windfalls = self.filter.kalman.stored(), self._windfalls.stored()
        return EstimatorState(self._time, states, sensors, districts, windfalls, self._checksum)

    def windfall_m(self, sensor: LevelSensor) -> float:
        return float(self._windfalls.metres[self.sensors.index(sensor)])

    def bursts(self) -> dict[str, str]:
        """The text of an alarm, by district."""
        return {each.name: each.usual.burst for each in self._detectors if each.usual.burst}

    def observe(self, signal: str, reading: Reading) -> None:
        self._newest = max(self._newest, reading.time) if self._new else reading.time
        self._new[signal] = reading

    def expect(self, problem: Problem) -> None:
        """Takes a cycle's forecasts of demand."""
        self._latest_problem, earlier, now = problem, self._earlier_problem, problem.grid.start
        is_losing = any(each.usual.over_seconds for each in self._detectors)
        reaches = earlier and earlier.grid.step_at(problem.grid.time(1)) is not None
        if not earlier or not reaches or (now - earlier.grid.start >= FORECAST_AGE and not is_losing):
            self._earlier_problem = problem

    def isolate(self, links: Collection[str], tanks: Collection[str]) -> None:
        """What is out of service."""
        shut = {self._network.link_index[name] for name in links} - set(self.filter.hydraulics.switched)
        self.positions.isolate(shut)
        for tank, sensor in zip(self._site.tanks, self.sensors, strict=True):
            sensor.is_isolated = tank.id in tanks

    def is_due(self, now: datetime) -> bool:
        """It waits a little for every level, so that it runs on readings that were taken together."""
        if not self._new or not self._time:
            return self._levels <= self._new.keys()
        is_urgent = any(each.has_news(self._new[each.signal]) for each in self.sensors if each.signal in self._new)
        wait = INTERVAL / 5 if is_urgent else INTERVAL
        if (is_urgent or self._levels <= self._new.keys()) and self._newest - self._time >= wait:
            return True
        return abs(now - self._time) >= INTERVAL + SAME_MOMENT

    def advance(self, now: datetime, plan: Schedule | None) -> None:
        """To the time of the newest reading, or with none to `now`. The devices have been following `plan`."""
        model, new = self.filter, self._new
        if new:
            now = min(now, max(self._newest, self._time or self._newest))
        elif now == self._time:
            return
        since, self._time, self._new = self._time, now, {}
        readings = [new.get(sensor.signal) for sensor in self.sensors]
        levels = np.array([each.value if each else np.nan for each in readings])
        seconds = (now - since).total_seconds() if since else 0.0
        is_blind = not new and not self.positions.has_commands  # as after a restart
        if not since or is_blind or not 0 <= seconds <= LONGEST_INTERVAL.total_seconds():
            self._skip(since, now, plan, levels)
            seconds = 0.0
        recent = {signal: each for signal, each in new.items() if now - each.time <= SAME_MOMENT}
        metered = {self._junctions[name]: each.value / 1000 for name, each in new.items() if name in self._junctions}
        elapsed = int(week_seconds(np.array([int(now.timestamp())]), self._site.zone, self._network.start_clock)[0])
        in_file = self._network.demands(elapsed)
        demands = _replaced(in_file, _forecast(self._latest_problem, now) | metered)
        model.take_metered(self._zones.totals(self._zones.mean_demands * np.isin(np.arange(len(demands)), [*metered])))
        model.set_conditions(elapsed, demands)
        unchecked = model.kalman.spread(model.bias)
        corrections = np.array([sensor.correction_m for sensor in self.sensors])
        positions = self.positions.at(now, now - SAME_MOMENT)
        model.doubted = [index for index, sensor in enumerate(self.sensors) if sensor.is_doubted(now)]
        moves = model.advance(seconds, corrections, positions, recent if since else {}, levels)

        expected, spreads = model.readings()
        taken, noises = [], []
        pumps_are_known = all(pump.link in positions for pump in self._network.pumps)
        for index, (sensor, reading) in enumerate(zip(self.sensors, readings, strict=True)):
            sensor.pumps_are_known = pumps_are_known or moves.is_sure[index]
            sensor.expect(moves.metres[index], moves.spreads[index])
            # A reading that was taken a while ago is off by what the level has done since.
            lag_m = abs(moves.metres[index] * (now - reading.time).total_seconds()) / max(seconds, 60) if reading else 0
            if reading and sensor.judge(reading, expected[index], float(np.hypot(spreads[index], lag_m))):
                taken.append(index)
                noises.append(np.hypot(sensor.noise_m, lag_m))
        model.take_levels(taken, levels[taken], np.array(noises))
        for sensor, loss_m in zip(self.sensors, self._windfalls.losses_m.tolist(), strict=True):
            sensor.review(loss_m, now)
        self._windfalls.confirm(model.kalman.spread(model.bias) / np.maximum(unchecked, 1e-9), seconds)
        if seconds:
            is_sound = (
                moves.is_sure
                & np.isfinite(levels)
                & [not (each.is_suspect or each.is_isolated) for each in self.sensors]
            )
            self._watch_for_bursts(demands, in_file, is_sound, seconds, now)

    def _skip(self, since: datetime | None, now: datetime, plan: Schedule | None, levels: np.ndarray) -> None:
        """Over a time in which nothing was heard, the plan is the best guess at what the tanks did."""
        model, kalman = self.filter, self.filter.kalman
        gap = abs(now - since).total_seconds() if since else 0.0
        kalman.age(gap)
        for index, (tank, sensor) in enumerate(zip(self._site.tanks, self.sensors, strict=True)):
            level, bias, spread = model.level[index], model.bias[index], float(model.ranges[index])
            ends = [plan.predicted(sensor.signal, each) for each in (since, now)] if plan and since else [None, None]
            move = 0.0 if ends[0] is None or ends[1] is None else ends[1] - ends[0]
            if not since:
                planned = plan.predicted(sensor.signal, now) if plan else None
                kalman.x[level] = np.nan_to_num(levels[index], nan=tank.initial_level if planned is None else planned)
            kalman.x[level] += move
            kalman.widen([level], [spread * min(gap / (DAY / 4), 1)])
            kalman.widen([bias], [kalman.sigma[model.drift[index]] * min(gap, DAY) + abs(sensor.correction_m) / 2])
            sensor.expect(move, spread)

    def _watch_for_bursts(
        self, demands: np.ndarray, in_file: np.ndarray, is_sound: np.ndarray, seconds: float, now: datetime
    ) -> None:
        forecast = _replaced(in_file, _forecast(self._earlier_problem, now))
        used, expected = self.filter.consumption(demands), self._zones.totals(forecast)
        hour = now.astimezone(self._site.zone).hour
        for detector, zones in zip(self._detectors, self._zones.districts, strict=True):
            if is_sound[zones].all():
                self._windfalls.add(zones, float(used[zones].sum()), float(expected[zones].sum()), seconds)
                detector.observe(float(used[zones].sum()), float(expected[zones].sum()), hour, seconds, now)
            elif any(self.sensors[zone].is_suspect for zone in zones):
                detector.usual.burst, detector.usual.over_seconds = None, 0.0

    def _burst_detectors(self, stored: EstimatorState) -> Iterator[BurstDetector]:
        means = self._zones.totals(self._zones.mean_demands)
        for zones in self._zones.districts:
            tanks = [self._site.tanks[zone] for zone in zones]
            ids = [tank.id for tank in tanks]
            named = [name for name, zone in self._site.config.scada.zones.items() if set(ids) <= set(zone.tanks)]
            name = f"the zone of tank{'s' * (len(ids) > 1)} {', '.join(ids)}" + "".join(f" ({n})" for n in named[:1])
            volume = sum(float(tank.volume(tank.max_level) - tank.volume(tank.min_level)) for tank in tanks)
            scale = max(float(means[zones].sum()), LEAST_DEMAND * volume / DAY, 1e-4)
            yield BurstDetector(name, scale, stored.districts.get(name, UsualUse()))


def _replaced(demands: np.ndarray, given: dict[int, float]) -> np.ndarray:
    demands = demands.copy()
    demands[list(given)] = list(given.values())
    return demands


def _forecast(problem: Problem | None, now: datetime) -> dict[int, float]:
    """m³/s, at the junctions that do not follow the network file."""
    step = problem.grid.step_at(now) if problem else None
    if not problem or step is None:
        return {}
    return {junction: float(flows[step]) for junction, flows in problem.demands.items() if np.isfinite(flows[step])}
