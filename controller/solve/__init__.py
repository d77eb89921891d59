"""Problem in, plan out. Nothing here touches a broker or a database, and the clock only cuts a search short."""

from controller.solve.plan import Plan, RestrictionPoint
from controller.solve.problem import Problem

METHODS = ("reduced", "fpp-sca", "decoupled", "admm")


def solve(
    problem: Problem,
    start_from: RestrictionPoint | None = None,
    method: str = "reduced",
    time_limit: float | None = None,
) -> Plan:
    """Plans `problem` and replays the plan. `start_from` is an earlier plan's point, as it was: it is shifted here."""
    from controller.solve.reduced.refine import Refiner
    from controller.solve.work import Work

    work = Work(time_limit)
    outcome = Refiner(problem, start_from.shifted(problem.grid) if start_from else {}).run(work)
    return outcome.to_plan(method, work.progress, work.seconds)
