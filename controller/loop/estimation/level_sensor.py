"""Judges one level sensor against the filter. A level is doubted for how it moves, never for where it is."""

import math
from collections import deque
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import pairwise
from statistics import fmean, median, pvariance

from controller.loop.estimation.water_filter import WaterFilter
from controller.site.config.runtime import DaemonConfig
from controller.site.timegrid import iso
from controller.site.water.network import Tank
from telemetry import signals
from telemetry.messages import Reading

# Shares of the tank's range.
TOLERANCE = 0.05  # a smaller error is left to the margins
GROSS = 0.15  # an error that is reported at once
STILL = 0.01  # a reading that stays within this, or within its noise, has not moved

# In standard deviations.
STEP_SPREADS = 5.0
BIAS_SPREADS = 3.5  # to raise the alarm
STUCK_SPREADS = 2.0  # fewer, since a sound level is seldom still
CAUTION_SPREADS = 2.5  # to plan from the lower level meanwhile
POSSIBLE_SPREADS = 3.0  # to keep as a margin even before that

UNWATCHED_SECONDS = 1800  # in a longer silence the sensor may have jumped unseen
STILL_READINGS = 4  # the fewest that show a stuck sensor
NOISE_SECONDS = 900  # between readings: over more, the model's errors would pass for noise
BIAS_LASTS = timedelta(hours=2)  # before it is an alarm. Plans allow for a high reading meanwhile
SURPRISE_LASTS = timedelta(hours=6)
NOISE_READINGS = 48
_FIRST_NOISE_M, _LEAST_NOISE_M = 0.01, 0.002
_MEDIAN_SECOND_DIFFERENCE = 0.6745 * math.sqrt(6)  # of white noise, in standard deviations


@dataclass
class SensorRecord:
    """What is held against a sensor. It is stored with each cycle."""

    step_m: float = 0.0  # the sum of its jumps that have not been undone
    stuck_at: float | None = None
    is_biased: bool = False
    since: datetime | None = None  # when the first of those began


class LevelSensor:
    """Innovation tests, with e = reading − expected reading and b the filter's estimate of the sensor's bias:

    - A change that no flow explains is held back. If it then stays, it is a step in b; if it grows, a real flow.
    - A reading that has not moved is no evidence, so the filter goes on without it. It is stuck once e is significant.
    - The sensor is biased while b is significant.
    """

    def __init__(self, tank: Tank, index: int, model: WaterFilter, config: DaemonConfig, record: SensorRecord) -> None:
        self.signal, self.record = signals.tank_level(tank.id), record
        self.last: Reading | None = None  # that was not held back
        self.noise_m = _FIRST_NOISE_M
        self._tank, self._index, self._model = tank, index, model
        self.range_m = float(model.ranges[index])
        self._tolerance = TOLERANCE * self.range_m
        self._frozen_after, self._accept_after = (
            timedelta(minutes=each) for each in (config.frozen_minutes, config.bridge_minutes)
        )
        self._anchor: Reading | None = None  # the last that moved
        self.held_m = 0.0  # the unexplained change of a reading that was held back
        self._move = self._move_spread = 0.0  # expected since the last reading
        self._last_surprise = 0.0
        self._curvatures = deque([_FIRST_NOISE_M * _MEDIAN_SECOND_DIFFERENCE] * 3, maxlen=NOISE_READINGS)
        self._is_likely_high = False
        self._surprised_at: datetime | None = None
        self._biased_since: datetime | None = None
        self.is_isolated = False  # its tank is out of service, so it may be drained or recalibrated
        self._still: deque[float] = deque(maxlen=3 * STILL_READINGS)  # the last readings, while they have not moved
        self.pumps_are_known = True  # from their read-backs, meters or setpoints
        self.error_m = 0.0  # of a reading that has not moved
        self.is_overruled = False  # by the filter, since that error is significant

    @property
    def is_held_back(self) -> bool:
        return bool(self.held_m)

    @property
    def is_suspect(self) -> bool:
        return self.record.since is not None

    @property
    def bias(self) -> tuple[float, float]:
        kalman, place = self._model.kalman, self._model.bias[self._index]
        return float(kalman.x[place]), math.sqrt(max(kalman.P[place, place], 0))

    @property
    def correction_m(self) -> float:
        """By how much it reads high, as far as that is shown. With no gauge to tell, a step is all that is known."""
        (bias, spread), record = self.bias, self.record
        if record.step_m and spread > self._tolerance:
            return record.step_m
        return bias if self._is_likely_high or record.is_biased or record.step_m else 0.0

    def possible_bias_m(self, windfall_m: float = 0.0) -> float:
        """How high it may read, once a gauge points that way. A pump's flow alone takes days to prove a slow drift."""
        bias, spread = self.bias
        if bias <= 0 or not self._model.witnesses[self._index]:
            return 0.0
        evidence = min(bias / max(spread, 1e-9), 1) ** 2
        return bias + evidence * (POSSIBLE_SPREADS * min(spread, GROSS * self.range_m) + windfall_m / 2)

    def expected(self) -> tuple[float, float]:
        """What it should read, and the standard deviation of that."""
        values, spreads = self._model.readings()
        return float(values[self._index]), float(spreads[self._index])

    def within_tank(self, level: float) -> float:
        return min(max(level, self._tank.min_level), self._tank.max_level)

    def is_doubted(self, now: datetime) -> bool:
        if not self.last or self.is_suspect or self.is_held_back or self.is_overruled:
            return True
        is_silent = (now - self.last.time).total_seconds() > UNWATCHED_SECONDS
        return is_silent or (self._surprised_at is not None and abs(now - self._surprised_at) < SURPRISE_LASTS)

    def has_news(self, reading: Reading) -> bool:
        """Whether this reading should not wait to be judged."""
        return self.is_held_back or not self.last or abs(reading.value - self.last.value) > self._tolerance

    def expect(self, metres: float, spread: float) -> None:
        self._move, self._move_spread = self._move + metres, self._move_spread + spread

    def judge(self, reading: Reading, expected: float, spread: float) -> bool:
        """Whether the filter is to take this reading."""
        last, error = self.last, reading.value - expected
        if self.is_isolated:
            self._start_afresh(reading)
            return True
        if abs(error) > 2 * self._tolerance:
            self._surprised_at = reading.time
        if self.record.stuck_at is not None and not self._anchor:
            self._anchor = reading.model_copy(update={"value": self.record.stuck_at})
        if last and self.record.stuck_at is None and not self._is_continuous(reading, last, error):
            return False
        self.last, self.held_m, self._move, self._move_spread = reading, 0.0, 0.0, 0.0
        self.error_m, self.is_overruled = 0.0, False
        if self._is_still(reading, last or reading, error):
            self._still.append(reading.value)
            self._check_stuck(reading, error, spread)
            return False
        self._anchor, self.record.stuck_at = reading, None
        self._still.clear()
        error = reading.value - self.expected()[0]
        if abs(error) > 3 * math.hypot(spread, self.noise_m):
            self._explain(error, (reading.time - last.time).total_seconds() if last else math.inf)
        return True

    def review(self, loss_m: float, now: datetime) -> None:
        """Once the filter has taken the readings. `loss_m` is what the tank seems to have lost on the forecast."""
        record, model = self.record, self._model
        level, top = model.level[self._index], self._tank.max_level
        if self.last and min(self.last.value, model.kalman.x[level]) > top + self._tolerance:
            model.take(level, top, self._tolerance / 2)
        bias, spread = self.bias
        # A low reading costs only energy, and a pump that wears fast looks like one, so it takes more to blame it.
        size = bias / self._tolerance if bias > 0 else -bias / (2 * self._tolerance)
        share = 0.5 if record.is_biased else 1.0
        is_gross = size * self._tolerance > GROSS * self.range_m > spread
        spreads = CAUTION_SPREADS if is_gross else BIAS_SPREADS
        is_biased = size > share and abs(bias) > share * spreads * spread
        only_by_a_pump = model.witnesses[self._index].startswith("pump/") and not (self.is_suspect or record.step_m)
        if is_biased and bias < 0 and only_by_a_pump and loss_m < -bias / 3:
            model.kalman.shift(model.bias[self._index], -bias)  # no water is missing, so the pump has weakened
            is_biased = False
        self._biased_since = (self._biased_since or now) if is_biased else None
        record.is_biased = is_biased and (
            self.is_suspect or bool(record.step_m) or now - (self._biased_since or now) >= BIAS_LASTS
        )
        share = 0.6 if self._is_likely_high else 1.0
        self._is_likely_high = bias > share * max(CAUTION_SPREADS * spread, self._tolerance / 2)
        if record.step_m and not record.is_biased:
            is_refuted = abs(bias) + 2 * spread < abs(record.step_m)
            has_lasted = record.step_m < 0 and now - (record.since or now) >= self._accept_after
            if has_lasted or (is_refuted and abs(bias) < abs(record.step_m) / 2):
                self.trust()
        is_suspect = record.is_biased or record.step_m or record.stuck_at is not None
        record.since = (record.since or now) if is_suspect else None

    def trust(self) -> None:
        """Its reading is the level from now on."""
        model, index, bias = self._model, self._index, self.bias[0]
        model.kalman.x[[model.level[index], model.bias[index]]] += bias, -bias
        model.kalman.x[model.drift[index]] = 0
        self.record.step_m, self.record.is_biased, self._is_likely_high = 0.0, False, False

    def fault(self) -> str | None:
        """The text of an alarm."""
        record, witness = self.record, self._model.witnesses[self._index]
        since = f"since {iso(record.since)}" if record.since else ""
        if record.stuck_at is not None:
            return f"{self.signal} is stuck at {record.stuck_at:.2f} m {since}, though the tank's flows do not balance"
        if record.step_m:
            return f"{self.signal} jumped by {record.step_m:+.2f} m, which no flow explains, and has stayed off {since}"
        if record.is_biased:
            bias = self.bias[0]
            against = f"{witness} and the water balance show" if witness else "the tank can hold"
            return f"{self.signal} reads {abs(bias):.2f} m {'above' if bias > 0 else 'below'} what {against}"
        if abs(self.held_m) > GROSS * self.range_m:
            return f"{self.signal} jumped by {self.held_m:+.2f} m, which no flow explains"
        return None

    def _start_afresh(self, reading: Reading) -> None:
        self.trust()
        self.last, self._anchor, self.record.stuck_at, self._surprised_at = reading, None, None, None
        self.held_m = self.error_m = self._move = self._move_spread = 0.0
        self.is_overruled = False
        self._model.forget_datum(self._index)

    def _is_continuous(self, reading: Reading, last: Reading, error: float) -> bool:
        change, noise = reading.value - last.value, math.sqrt(2) * self.noise_m
        surprise, held = change - self._move, self.held_m
        least = max(0.8 * self._tolerance, STEP_SPREADS * math.hypot(self._move_spread, noise))
        if not held and (reading.time - last.time).total_seconds() <= NOISE_SECONDS:
            self._curvatures.append(abs(surprise - self._last_surprise))
            noise_m = median(self._curvatures) / _MEDIAN_SECOND_DIFFERENCE
            self.noise_m, self._last_surprise = min(max(noise_m, _LEAST_NOISE_M), self._tolerance / 3), surprise
        if not held and (min(abs(surprise), abs(change)) < least or error / surprise < 0.5):
            return True
        if held and abs(surprise) < abs(held) / 2:
            return True  # it was a spike
        if held and abs(surprise - held) < abs(held) / 3:
            self._take_step(held)
            return True
        if held and 1 < surprise / held < 3:
            self._model.kalman.widen([self._model.bias[self._index]], [surprise / 2])
            return True  # water may really be coming or going that fast. The gauges will tell
        self.held_m = surprise
        return False

    def _take_step(self, metres: float) -> None:
        model, index, record = self._model, self._index, self.record
        was_off = self.correction_m or (self.bias[0] if self.bias[0] * metres < 0 else 0.0)
        model.kalman.x[model.bias[index]] += metres
        if abs(was_off + metres) < max(self._tolerance, abs(metres) / 3):
            self.trust()  # it has been put right
        else:
            record.step_m = was_off + metres
            # It may have been wrong before, and right now. The gauges will tell.
            model.kalman.widen([model.level[index], model.bias[index]], [-metres / 4, metres / 4])
        model.kalman.widen([model.bias[index]], [self._move_spread + self.noise_m])
        self._anchor = None

    def _is_still(self, reading: Reading, last: Reading, error: float) -> bool:
        band = max(STILL * self.range_m, 6 * self.noise_m)
        is_empty = reading.value < self._tank.min_level + band  # believing that is safe, and a burst can keep it so
        if not self._anchor or not self._frozen_after or is_empty:
            return False
        if reading.value > self._tank.max_level - band and error < 0:
            return False  # it cannot rise further, whatever the model says
        # Noise may take a stuck reading over the edge of the band, but no further.
        may_be_noise = abs(error) > 1.5 * band and abs(reading.value - last.value) < band
        return abs(reading.value - self._anchor.value) < (2.5 * band if may_be_noise else band)

    def _check_stuck(self, reading: Reading, error: float, spread: float) -> None:
        assert self._anchor
        # A tank that floats on the mains can stay full for hours, on a little more head than the model gives it.
        is_full = reading.value > self._tank.max_level - self._tolerance / 2
        self.error_m = error
        least = 2 * GROSS * self.range_m if is_full or not self.pumps_are_known else self._tolerance
        if abs(error) > max(least, STUCK_SPREADS * spread) and _is_only_noise(list(self._still)):
            self.is_overruled = True
            has_lasted = reading.time - self._anchor.time >= self._frozen_after
            if self.record.stuck_at is None and (has_lasted or abs(error) > 2 * GROSS * self.range_m):
                self.record.stuck_at, self.record.since = self._anchor.value, self.record.since or self._anchor.time

    def _explain(self, error: float, seconds: float) -> None:
        """Lets the filter follow a reading that it did not expect."""
        model, index = self._model, self._index
        model.allow_flow(index, error, seconds)
        if abs(error) > self._tolerance and seconds > UNWATCHED_SECONDS:
            model.kalman.widen([model.bias[index]], [error / 2])


def _is_only_noise(values: list[float]) -> bool:
    """Von Neumann's ratio, of the mean squared step to the variance: about 2 for noise, and small for a slow level."""
    if len(values) < STILL_READINGS:
        return False
    return max(values) - min(values) < _FIRST_NOISE_M or fmean(
        (b - a) ** 2 for a, b in pairwise(values)
    ) > 1.3 * pvariance(values)
