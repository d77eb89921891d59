"""The scheduler's speed, in *units* of the time that bare EPANET takes for a day of the network's own controls.

Times are on the wall clock, since a large network uses two cores. Run it on an idle machine.
"""

import json
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path

from epanet_plus import EpanetConstants as EN

import owpf
from benchmarks.harness import PUBLIC_START, Result, print_table, problem_at, reference
from controller.solve import solve
from tests.support.referee import faults, opened

_HEADINGS = "Site", "Case", "Cost", "Seconds", "Units", "Note"
_SOAK_SEEDS = 0, 1, 2


def main(names: list[str] | None = None) -> None:
    """C-Town is soaked. A site that is named is stepped instead, to time each of its cycles."""
    paths = [path for name in names or ["c_town"] if (path := reference(f"sites/{name}.toml"))]
    print_table("Speed", _HEADINGS, (row for path in paths for row in _rows(path, soaks=not names)))


def _rows(path: Path, soaks: bool) -> Iterator[list[str]]:
    site = owpf.load_site(path)

    def row(case: str, cost: float, seconds: float, note: str) -> list[str]:
        assert site.water
        unit = statistics.median(_bare_day(site.water.inp.path) for _ in range(25))
        return [
            path.stem,
            case,
            f"{cost:,.2f}",
            f"{seconds:.1f}",
            f"{seconds / unit:,.0f} of {1000 * unit:.1f} ms",
            note,
        ]

    plan, seconds = _timed(partial(solve, problem_at(site, PUBLIC_START)))
    yield row("cold", plan.cost["total"], seconds, str(faults(site, plan.to_dict()) or "valid"))
    for seed in _SOAK_SEEDS if soaks else ():
        result, seconds = _timed(partial(_soak_day, path, seed))
        note = f"{result['unserved_m3']:.0f} m³ unserved; the own controls cost {result['baseline_cost']:,.2f}"
        yield row(f"a day of `owpf soak`, seed {seed}", result["cost"], seconds, note)
    if not soaks:
        (totals, warm, invalid), seconds = _timed(partial(_closed_loop_day, site))
        cycles = f"a warm cycle takes {statistics.median(warm):.1f} s, and at most {max(warm):.1f}"
        note = f"{totals['unserved_m3']:.0f} m³ unserved; {cycles}; {invalid} of {len(warm) + 1} plans break a limit"
        yield row("a closed-loop day", totals["cost"], seconds, note)


def _timed(function: Callable[[], Result]) -> tuple[Result, float]:
    began = time.perf_counter()
    return function(), time.perf_counter() - began


def _soak_day(site: Path, seed: int) -> dict[str, float]:
    command = sys.executable, "-m", "owpf", "soak", str(site), "--start", PUBLIC_START, "--days", "1", "--json"
    return dict(json.loads(subprocess.run([*command, "--seed", str(seed)], check=True, capture_output=True).stdout))


def _bare_day(network: Path) -> float:
    with opened(network) as call:
        call("settimeparam", EN.EN_DURATION, 86400)
        call("setstatusreport", 0)
        call("openH")
        began = time.process_time()
        call("initH", 0)
        while call("runH") is not None and call("nextH"):
            pass
        return time.process_time() - began


def _closed_loop_day(site: owpf.Site) -> tuple[dict[str, float], list[float], int]:
    """The plant's totals, the seconds of each step that made a plan but the first, and how many plans were invalid."""
    start = datetime.fromisoformat(PUBLIC_START)
    plant, controller, cycles, invalid = owpf.Plant(site, start), owpf.Controller(site), [], 0
    while plant.time < start + timedelta(days=1):
        last = controller.plan
        setpoints, seconds = _timed(partial(controller.step, plant.time, plant.readings))
        if controller.plan and controller.plan is not last:
            cycles.append(seconds)
            invalid += bool(controller.plan.violations)
        plant.step(setpoints, minutes=5)
    return plant.totals, cycles[1:], invalid


if __name__ == "__main__":
    main(sys.argv[1:])
