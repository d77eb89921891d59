"""Why a plan does what it does in one step. A sentence is left out unless numbers in the plan support it."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from controller.review.logged import LoggedPlan
from controller.review.pump_reasons import PumpReasons
from controller.review.wording import Wording, listed, place
from controller.site import Site

CURTAILED_KW = 0.5  # less is the solver's tolerance
ON_MARGIN_M, ON_MARGIN_PU = 0.02, 0.0004


@dataclass(frozen=True)
class PumpAccount:
    pump: str
    running: bool
    doing: str
    reasons: list[str]


@dataclass(frozen=True)
class Explanation:
    """Of the step from `start` to `end`. `binding` is null if the plan's method does not say which limits bind."""

    cycle_id: str
    start: datetime
    end: datetime
    pumps: list[PumpAccount]
    feeder: list[str]
    binding: list[str] | None
    margins: list[str]
    binding_later: list[str]
    broken: list[str]


def explain(site: Site, logged: LoggedPlan, now: datetime) -> Explanation | None:
    """None if the plan does not cover `now`."""
    grid, plan = logged.snapshot.grid, logged.plan
    if (step := grid.step_at(now)) is None:
        return None
    words = Wording(site, now)
    curtailed_kw = _curtailed_kw(site, logged, step)
    reasons = PumpReasons(site, logged, step, words, is_curtailing=bool(curtailed_kw))
    binding, later = plan.get("binding", []), []
    for each in binding:
        if step not in each["steps"] and (ahead := [other for other in each["steps"] if other > step]):
            later.append(each | {"from": min(ahead)})
    return Explanation(
        cycle_id=logged.cycle_id,
        start=grid.time(step),
        end=grid.time(step + 1),
        pumps=[
            PumpAccount(name, reasons.is_running(name), reasons.doing(name), list(reasons.reasons(name)))
            for name in site.pump_ids
            if f"pump/{name}/speed" in plan["series"]
        ],
        feeder=list(_feeder(site, logged, step, words, curtailed_kw)),
        binding=_at_limits([each for each in binding if step in each["steps"]], words) if "binding" in plan else None,
        margins=list(_on_margins(site, logged, step, words)),
        binding_later=[
            f"In the step from {words.time(grid.time(first))}: {sentence[0].lower()}{sentence[1:]}"
            for first in sorted({each["from"] for each in later})
            for sentence in _at_limits([each for each in later if each["from"] == first], words)
        ],
        broken=[
            f"At {words.time(datetime.fromisoformat(each['time']))}, {place(each['where'])} is at "
            f"{words.amount(each['limit'], each['value'])}, beyond its {words.limit(each['limit'], each['bound'])}."
            for each in plan["violations"]
        ],
    )


def _at_limits(binding: list[dict], words: Wording) -> list[str]:
    """One sentence for all the places that sit on the same limit."""
    places = defaultdict(list)
    for each in binding:
        places[words.limit(each["limit"], each["bound"])].append(place(each["where"]))
    sentences = [
        f"{listed(names)} {'are at their' if len(names) > 1 else 'is at its'} {limit}."
        for limit, names in places.items()
    ]
    return [sentence[0].upper() + sentence[1:] for sentence in sentences]


def _on_margins(site: Site, logged: LoggedPlan, step: int, words: Wording) -> Iterator[str]:
    """Where the plan stops short of a limit by just the margin that it keeps for forecast errors."""
    series, margins = logged.plan["series"], logged.snapshot.state.margins
    limits = [
        (f"Tank {tank.id}", f"tank/{tank.id}/level_m", "min_level_m", low, 1, ON_MARGIN_M)
        for tank, low in zip(site.tanks, site.level_limits[0].tolist(), strict=True)
    ]
    if power := site.config.power:
        limits.append(("The feeder", "grid/min_voltage_pu", "min_voltage_pu", power.min_voltage_pu, 1, ON_MARGIN_PU))
        limits.append(("The feeder", "grid/max_voltage_pu", "max_voltage_pu", power.max_voltage_pu, -1, ON_MARGIN_PU))
    for name, signal, limit, bound, inwards, tolerance in limits:
        margin = float(np.broadcast_to(margins.get(signal, 0.0), logged.snapshot.grid.steps)[step])
        if margin > tolerance and signal in series and abs(series[signal][step] - bound - inwards * margin) < tolerance:
            yield (
                f"{name} is held {words.amount(limit, margin)} inside its {words.limit(limit, bound)}, "
                "as a margin for forecast errors."
            )


def _curtailed_kw(site: Site, logged: LoggedPlan, step: int) -> dict[str, float]:
    series = logged.plan["series"]
    known = [name for name in site.pv if f"pv/{name}/p_kw" in series]
    cut = {name: series[f"pv/{name}/available_kw"][step] - series[f"pv/{name}/p_kw"][step] for name in known}
    return {name: kw for name, kw in cut.items() if kw > CURTAILED_KW}


def _feeder(site: Site, logged: LoggedPlan, step: int, words: Wording, curtailed_kw: dict[str, float]) -> Iterator[str]:
    series = logged.plan["series"]
    available = sum(series.get(f"pv/{name}/available_kw", np.zeros(step + 1))[step] for name in site.pv)
    if curtailed_kw:
        plants = listed(sorted(curtailed_kw, key=curtailed_kw.__getitem__, reverse=True))
        yield f"The plan curtails {sum(curtailed_kw.values()):,.0f} of {available:,.0f} kW of PV, at {plants}."
        if (price := series["grid/price_per_mwh"][step]) < 0:
            yield f"The price is negative, at {words.price(price)}."
    elif available > CURTAILED_KW:
        yield f"All {available:,.0f} kW of PV is used."
    elif site.pv:
        yield "No PV is available in this step."
    if site.config.power and site.config.power.network and "grid/substation_kw" in series:
        low, high, kw = (series[f"grid/{name}"][step] for name in ("min_voltage_pu", "max_voltage_pu", "substation_kw"))
        direction = "takes" if kw >= 0 else "sends back"
        yield f"Voltages span {low:.3f} to {high:.3f} pu."
        yield f"The feeder {direction} {abs(kw):,.0f} kW at the substation."
