"""Plans the example's four known optima, cold and then one step later, warm. Run it as a module, with `python -m`."""

import argparse
import time
from datetime import datetime, timedelta

import owpf
from benchmarks.peers.ipopt import solve_with_ipopt
from controller.site.timegrid import TimeGrid
from controller.solve import METHODS, solve
from controller.solve.problem import Problem, State, build_problem

OPTIMA = [
    ("site", "2026-07-13 06:00", 24, 216.94),
    ("site", "2026-07-13 00:00", 48, 289.98),
    ("site", "2026-07-14 00:00", 48, 549.60),
    ("near_pv", "2026-07-13 06:00", 24, 188.01),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", choices=METHODS, default="fpp-sca")
    method = parser.parse_args().method
    solve(_problem(owpf.load_site(owpf.example()), datetime.fromisoformat(OPTIMA[0][1]), 1), method=method)  # imports
    print(f"| Site file | Start | Steps | Known optimum | IPOPT | `{method}` | Cold | Next step, warm |")
    print("|---" * 8 + "|")
    for name, text, steps, optimum in OPTIMA:
        site, start = owpf.load_site(owpf.example(name)), datetime.fromisoformat(text)
        problem = _problem(site, start, steps)
        cold, cold_work = _timed(problem, None, method)
        levels = {signal: values[0] for signal, values in cold.series.items() if signal.endswith("/level_m")}
        _, warm_work = _timed(_problem(site, start + timedelta(minutes=30), steps, State(levels)), cold, method)
        cost, peer = cold.cost["total"], solve_with_ipopt(problem).cost
        print(
            f"| `{name}.toml` | {text} | {steps} | {optimum:.2f} | {peer:.2f} "
            f"| {cost:.2f} ({cost / optimum - 1:+.2%}) | {cold_work} | {warm_work} |"
        )


def _problem(site: owpf.Site, start: datetime, steps: int, state: State | None = None) -> Problem:
    return build_problem(site, TimeGrid.at(start.replace(tzinfo=site.zone), 30, steps, site.zone), state=state)


def _timed(problem: Problem, earlier: owpf.Plan | None, method: str) -> tuple[owpf.Plan, str]:
    began = time.process_time()
    plan = solve(problem, earlier.restriction_point if earlier else None, method)
    work = f"{plan.iterations} iterations, {time.process_time() - began:.1f} s"
    return plan, work + ", INVALID" * bool(plan.violations)


if __name__ == "__main__":
    main()
