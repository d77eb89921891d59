"""Sizes each tank's margin, and corrects its inflow, from how far its level strays from the plans."""

import math
from collections.abc import Collection, Mapping
from statistics import NormalDist

import numpy as np

from controller.forecast.margins.errors import TankError
from controller.site import Site
from controller.site.timegrid import DAY
from controller.site.water.float_switches import refill_levels
from telemetry import signals

DRIFT_SECONDS = 6 * 3600  # how long errors add up before the pumps can be counted on to undo them
VARIANCE_SECONDS = 7 * DAY  # the variance's time constant: a week holds every kind of day
BIAS_SECONDS = 2 * DAY  # the bias's time constant: longer than a day, so that it does not follow the daily pattern
USUAL_SPREADS = 1.0  # a loss within so many standard deviations is no news
CONTINGENCY_SECONDS = 2 * 3600  # of the whole network's demand
DEADBAND_SPREADS = 2.0  # standard deviations, so that ordinary errors seldom cause a new plan
LEAST_DEADBAND_M = 0.05  # so that a level sensor's noise causes none

# Shares of a tank's range.
FIRST_SPREAD = 0.04  # which makes a margin of a tenth at the default reliability
LEAST_MARGIN, MOST_MARGIN = 0.05, 0.4  # some is always kept, and most of the tank is left to shift pumping with
MOST_CONTINGENCY = 0.3  # or a small tank would be all contingency
MOST_WHILE_LOSING = 0.8  # with an unexplained loss added, when supply matters more than cost
LARGEST_ERROR = 0.1  # in one cycle: more is a fault, which should not be learnt as the rule
MOST_BIAS_A_DAY = 0.25  # anti-windup
NEAR_END = 0.01  # within this the tank counts as full or empty


class TankMargins:
    """Gaussian quantile back-off of each tank's lowest level, and bias correction as in offset-free MPC.

    With e = measured − predicted level, after Δt:

        drift  = drift × exp(−Δt ÷ DRIFT_SECONDS) + e,  whose moving mean square is σ²
        margin = max(z σ, contingency) + max(−drift − σ, 0),  with z the normal quantile of the site's `reliability`
        bias  += e × area ÷ BIAS_SECONDS,  an integrating disturbance on the tank's inflow

    For the last, see Pannocchia and Rawlings (2003). It keeps `errors` up to date in place.
    """

    def __init__(self, site: Site, errors: dict[str, TankError]) -> None:
        low, high = site.level_limits
        self._tanks = {tank.id: tank for tank in site.tanks}
        self._ranges = dict(zip(self._tanks, (high - low).tolist(), strict=True))
        self._contingencies = _contingencies(site)
        # Plans would pay without end for a margin that the network's own controls do not let them reach.
        refills = refill_levels(site)
        self._most = {
            name: min(MOST_WHILE_LOSING * self._ranges[name], max(refills.get(name, math.inf) - lowest, 0.0))
            for name, lowest in zip(self._tanks, low.tolist(), strict=True)
        }
        self._reliability = site.config.forecast.reliability
        self._errors = errors
        for name, span in self._ranges.items():
            errors.setdefault(name, TankError(0.0, 0.0, (FIRST_SPREAD * span) ** 2))

    def learn(self, name: str, predicted: float, measured: float, seconds: float) -> None:
        """The prediction was made `seconds` ago, with the bias of that time in it."""
        tank, span, old = self._tanks[name], self._ranges[name], self._errors[name]
        error = float(np.clip(measured - predicted, -LARGEST_ERROR * span, LARGEST_ERROR * span))
        drift = old.drift_m * math.exp(-seconds / DRIFT_SECONDS) + error
        variance = old.variance_m2 + (drift**2 - old.variance_m2) * min(seconds / VARIANCE_SECONDS, 1)
        bias, area = old.bias_m3s, float(tank.area(measured))
        # A tank that is full or empty shuts itself off, which says nothing of the model.
        if tank.min_level + NEAR_END * span < measured < tank.max_level - NEAR_END * span:
            most = MOST_BIAS_A_DAY * span * area / DAY
            bias = float(np.clip(bias + error * area / BIAS_SECONDS, -most, most))
        self._errors[name] = TankError(bias, drift, variance)

    def margins(self, doubts_m: Mapping[str, float] = {}, estimated: Collection[str] = ()) -> dict[str, float]:
        """A level's doubt is the least margin, and adds to the usual one if the level is estimated and not read."""
        if not self._reliability:
            return {}
        z = NormalDist().inv_cdf(self._reliability)
        margins = {}
        for name, span in self._ranges.items():
            error = self._errors[name]
            spread = math.sqrt(error.variance_m2)
            usual = min(max(z * spread, self._contingencies[name], LEAST_MARGIN * span), MOST_MARGIN * span)
            # A burst or a surge is likely to go on, and to take as much again.
            lost = max(-error.drift_m - USUAL_SPREADS * spread, 0.0)
            doubt = doubts_m.get(signal := signals.tank_level(name), 0.0)
            margin = max(usual + lost + min(doubt, MOST_MARGIN * span) * (signal in estimated), doubt)
            margins[signal] = round(min(margin, self._most[name]), 3)
        return margins

    def inflow_bias(self) -> dict[str, float]:
        return {name: bias for name in self._tanks if (bias := round(self._errors[name].bias_m3s, 6))}

    def deadband(self, name: str) -> float:
        """How far a level may be from the plan's before the plan is made again."""
        spread = math.sqrt(self._errors[name].variance_m2)
        return max(LEAST_MARGIN * self._ranges[name], DEADBAND_SPREADS * spread, LEAST_DEADBAND_M)


def _contingencies(site: Site) -> dict[str, float]:
    """Metres for a surge, a burst or a pump that trips, which no past error foretells. A reserve counts towards it."""
    if not site.water:
        return {}
    demand = np.mean([np.maximum(site.water.demands(second), 0).sum() for second in range(0, DAY, 3600)])
    contingencies = {}
    for tank, low, high in zip(site.tanks, *site.level_limits, strict=True):
        metres = min(MOST_CONTINGENCY * (high - tank.min_level), CONTINGENCY_SECONDS * demand / tank.area(low))
        contingencies[tank.id] = float(metres - (low - tank.min_level))
    return contingencies
