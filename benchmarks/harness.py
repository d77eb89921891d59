"""What the benchmarks share: other people's files, a fresh process for each measurement, and tables."""

import multiprocessing
import os
import resource
import sys
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, TypeVar

from controller.site import Site
from controller.site.timegrid import TimeGrid
from controller.solve.model.problem import Problem, PumpHistory, State, build_problem
from controller.solve.plan import Plan

Result = TypeVar("Result")
UNWORN = {"plant.roughness_error": 0, "plant.pump_wear": 0}  # for a plant whose own file is worn already
PUBLIC_START = "2026-01-05T00:00+00:00"


def reference(path: str) -> Path | None:
    """A file of the reference data, or None, with a note, if there is none on this machine."""
    folder = os.environ.get("OWPF_REFERENCE_DATA")
    if folder and Path(folder, path).exists():
        return Path(folder, path)
    print(f"skipped: {path} is not under OWPF_REFERENCE_DATA (see docs/reference-data.md)", file=sys.stderr)
    return None


def isolated(function: Callable[..., Result], *arguments: Any) -> tuple[Result, float]:
    """Its result, and the peak resident megabytes of a process that did nothing else."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, arguments).result()


def timed(function: Callable[..., Result], *arguments: Any) -> tuple[Result, float]:
    """In seconds of CPU, which other work on the machine disturbs least. They count every core that is used."""
    began = time.process_time()
    return function(*arguments), time.process_time() - began


def problem_at(site: Site, start: str, steps: int | None = None, step_minutes: int | None = None) -> Problem:
    moment, horizon = datetime.fromisoformat(start), site.config.horizon
    moment = moment if moment.tzinfo else moment.replace(tzinfo=site.zone)
    return build_problem(site, TimeGrid(moment, step_minutes or horizon.step_minutes, steps or horizon.steps))


def next_cycle(problem: Problem, plan: Plan) -> Problem:
    """The problem one step later, if the plant did just as planned."""
    site, grid = problem.site, problem.grid
    levels = {f"tank/{tank.id}/level_m": plan.series[f"tank/{tank.id}/level_m"][0] for tank in site.tanks}
    targets = {f"tank/{tank.id}/level_m": tank.initial_level for tank in site.tanks}
    pumps = {}
    for name in site.pump_ids if site.water else ():
        running = plan.series[f"pump/{name}/speed"][0] > 0
        pumps[name] = past = problem.state.pumps.get(name, PumpHistory(running))
        if running != past.running:
            pumps[name] = PumpHistory(running, grid.start, (*past.starts, *[grid.start] * running))
    later = TimeGrid(grid.start + timedelta(minutes=grid.step_minutes), grid.step_minutes, grid.steps)
    return build_problem(site, later, state=State(levels, targets, pumps))


def print_table(title: str, headings: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    """As Markdown, a row as soon as it is measured."""
    headings = list(headings)
    print(f"\n## {title}\n\n| {' | '.join(headings)} |\n{'|---' * len(headings)}|", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # getrusage would count the parent's peak too
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def _with_peak(function: Callable[..., Result], arguments: tuple[Any, ...]) -> tuple[Result, float]:
    return function(*arguments), peak_megabytes()
