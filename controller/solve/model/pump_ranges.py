"""The flows between which a pump may run. Its *duty* is flow over speed: the same point of its curve at speed 1."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from controller.physics.pumps import PumpModel
from controller.site import Site
from controller.site.memo import per_site

# Of the shut-off head: what plans aim for, and what they may come down to. Beyond that a pump cavitates.
AIMED_HEAD_SHARE, LEAST_HEAD_SHARE = 0.17, 0.152
STATED_TOLERANCE = 1e-3  # of the rated flow
IDLE_FLOW_SHARE = 0.01  # of the rated flow: a running pump that gives less is not delivering
FREEWHEELING_SPEED = 0.3  # below this a pump adds so little head that run-out does no harm


@dataclass(frozen=True)
class PumpRanges:
    """Duties in m³/s, by pump."""

    least: np.ndarray  # −∞ unless the site gives one
    most: np.ndarray
    most_tolerance: np.ndarray
    is_most_stated: np.ndarray
    idle: np.ndarray
    rated: np.ndarray


@per_site
def pump_ranges(site: Site) -> PumpRanges:
    assert site.water and site.config.water
    pumps = [PumpModel(pump) for pump in site.water.pumps]
    configs = [site.config.water.pump(name) for name in site.pump_ids]
    stated = np.array([(each.min_flow_lps, each.max_flow_lps) for each in configs], float).reshape(-1, 2) / 1000
    rated = np.array([pump.rated_flow for pump in pumps])
    aimed, utmost = (
        np.array([pump.flow_at_head_share(share) for pump in pumps]) for share in (AIMED_HEAD_SHARE, LEAST_HEAD_SHARE)
    )
    most, utmost = np.fmin(stated[:, 1], aimed), np.fmin(stated[:, 1] + STATED_TOLERANCE * rated, utmost)
    return PumpRanges(
        least=np.nan_to_num(stated[:, 0], nan=-np.inf),
        most=most,
        most_tolerance=np.subtract(utmost, most, out=STATED_TOLERANCE * rated, where=np.isfinite(most)),
        is_most_stated=np.isfinite(stated[:, 1]),
        idle=IDLE_FLOW_SHARE * rated,
        rated=rated,
    )


def range_warnings(site: Site) -> Iterator[str]:
    """The stated flows that a pump's curve rules out."""
    assert site.config.water
    for name, most in zip(site.pump_ids, (1000 * pump_ranges(site).most).tolist(), strict=True):
        pump, place = site.config.water.pump(name), f"{site.path}: water.pumps.{name}"
        if pump.max_flow_lps and pump.max_flow_lps > most + 0.05:
            yield (
                f"{place}: max_flow_lps ({pump.max_flow_lps:g}) has no effect, since the pump runs out beyond "
                f"{most:.1f} L/s; lower it, or correct the curve"
            )
        if pump.min_flow_lps and pump.min_flow_lps >= most:
            yield (
                f"{place}: min_flow_lps ({pump.min_flow_lps:g}) leaves it no flow to run at, since it runs out beyond "
                f"{most:.1f} L/s; lower it, or correct the curve"
            )
