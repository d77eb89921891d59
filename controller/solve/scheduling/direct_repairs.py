"""Repairs of a last plan that need no surrogate. They save a plan that one step's fault would otherwise condemn."""

import numpy as np

from controller.solve.candidate import Candidate
from controller.solve.scheduling import tuning
from controller.solve.scheduling.diagnosis import run_of
from controller.solve.scheduling.incumbent import Incumbent
from controller.solve.scheduling.rounding import nearest_allowed
from controller.solve.scheduling.stations import pressure_zones


def repair_directly(incumbent: Incumbent) -> None:
    latest = incumbent.best
    for _ in range(tuning.RERUNS):
        on = _with_pressure_restored(latest) if run_of(latest).balanced.all() else _with_switch_put_off(latest)
        if on in incumbent:
            return
        latest = incumbent.consider(on)


def _with_switch_put_off(candidate: Candidate) -> np.ndarray:
    """The last plan's new end, or a changed level, can bring a switch at which EPANET fails."""
    run = run_of(candidate)
    on, step = run.commands.on.copy(), int(run.balanced.argmin())
    on[step] = on[max(step - 1, 0)]
    return on


def _with_pressure_restored(candidate: Candidate) -> np.ndarray:
    """Wherever a zone's customers go short, one more of the pumps that feed it runs."""
    site, run = candidate.problem.site, run_of(candidate)
    assert site.water
    on, zones = run.commands.on.copy(), pressure_zones(site)
    is_short = run.lowest_pressure < np.minimum(site.pressure_limits[0], site.full_service_pressure)
    if not (candidate.may_be_short and is_short.any()):
        return on
    feeds = np.array([zones[site.water.end[each.link]] if each.pump else -1 for each in site.actuators])
    for zone in np.unique(zones[np.flatnonzero(is_short.any(axis=0))]):
        stopped = ~on & (feeds == zone) & is_short[:, zones[: site.water.junctions] == zone].any(axis=1)[:, None]
        on |= stopped & (np.cumsum(stopped, axis=1) == 1)
    return nearest_allowed(candidate.problem, on)
