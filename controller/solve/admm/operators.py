"""The two operators. Each holds only its own problem, and takes and gives only pump powers."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from controller.solve.admm.dual_state import DualState, PumpPowers
from controller.solve.candidate import Candidate
from controller.solve.context import SolveContext
from controller.solve.model.problem import Problem, PumpTerms
from controller.solve.model.starts import is_switched
from controller.solve.plan import Iteration, Violation
from controller.solve.reduced.method import draft, plan_reduced
from controller.solve.reduced.power_block import full_load_kw
from controller.solve.simulate.power import PowerSimulator
from telemetry import signals

_MOST_ROUNDS = 50
_MOST_SEARCHES = 10


class Operator:
    """One side's problem, and where its last solve ended."""

    def __init__(self, problem: Problem, start: Mapping[str, np.ndarray]) -> None:
        self.problem, self.start = replace(problem, shuts_valves=False), start
        self.dual: DualState | None = None
        self.candidate: Candidate | None = None

    def solve(self, terms: PumpTerms | None, context: SolveContext, is_draft: bool = False) -> Candidate:
        """Its own iterations stay out of the record, which counts rounds."""
        start = self.candidate.warm_start() if self.candidate else self.start
        plan = draft if is_draft else plan_reduced
        self.candidate = plan(replace(self.problem, terms=terms), start, replace(context, progress=[]))
        return self.candidate

    def point(self) -> dict[str, np.ndarray]:
        """What the next cycle's negotiation carries on from."""
        if not (self.dual and self.dual.agreed):
            return {}
        return self.dual.point()

    def iteration(self, cost: float, details: Mapping[str, float]) -> Iteration:
        """The record of the round that has just closed."""
        dual = self.dual
        assert dual
        residuals = {"primal_residual": dual.primal_residual, "dual_residual": dual.dual_residual}
        return Iteration("consensus", cost, dual.primal_residual, {**residuals, "rho": dual.rho, **details})

    def powers(self, candidate: Candidate) -> dict[str, np.ndarray]:
        return dict(zip(self.problem.site.pump_ids, candidate.pump_kw.T, strict=True))


class WaterOperator(Operator):
    """Makes the offers, and decides when to stop."""

    def __init__(self, problem: Problem, start: Mapping[str, np.ndarray]) -> None:
        super().__init__(problem, start)
        self.searches = any(map(is_switched, problem.site.actuators))
        self.rounds = 0
        self.offer: dict[str, np.ndarray] = {}
        self._alone: Candidate | None = None
        self._drafts = not self.searches  # only an offer that could be the last has to keep every limit

    @property
    def can_resume(self) -> bool:
        """A search gets too few rounds to settle the multipliers, so it always begins afresh."""
        return not self.searches and all(_offered(name) in self.start for name in self.problem.site.pump_ids)

    @property
    def finished(self) -> bool:
        most = _MOST_SEARCHES if self.searches else _MOST_ROUNDS
        return self.rounds >= most or bool(self.dual and self.dual.agreed)

    def alone(self, context: SolveContext) -> Candidate:
        """The plan with the lowest bill."""
        if self._alone is None:
            self._alone = self.solve(None, context)
        return self._alone

    def open(self, context: SolveContext) -> PumpPowers:
        """The first offer: what was last agreed, or else the decoupled plan."""
        if self.can_resume:
            self.offer = {name: self.start[_offered(name)] for name in self.problem.site.pump_ids}
        else:
            self.offer = self.powers(self.alone(context))
        return self.offer

    def counter(self, answer: PumpPowers, resumed: bool, context: SolveContext) -> PumpPowers:
        """Steps S1b and S2. The pumps that the answer names are the shared ones; the others are left free."""
        dual = self.dual = self.dual or DualState(self.offer, list(answer), self.start if resumed else {})
        pumps = self.problem.site.pump_ids
        target, price, stiffness = table = np.zeros((3, self.problem.grid.steps, len(pumps)))
        shared = [pumps.index(name) for name in dual.pumps]
        table[:, :, shared] = np.broadcast_arrays(dual.aim(answer), dual.multipliers, dual.rho)
        terms = PumpTerms(target, price, stiffness)
        found = self.solve(terms, context, self._drafts)
        could_be_last = self.rounds + 1 >= _MOST_ROUNDS or dual.would_agree(answer, self.powers(found))
        if self._drafts and found.violations and could_be_last:
            found, self._drafts = self.solve(terms, context), False
        self.offer = self.powers(found)
        dual.close_round(answer, self.offer)
        self.rounds += 1
        return self.offer

    def point(self) -> dict[str, np.ndarray]:
        carried = super().point()
        return carried and carried | {_offered(name): kw for name, kw in self.offer.items()}


class PowerOperator(Operator):
    """Answers each offer with what it would like the pumps to draw."""

    def __init__(self, problem: Problem, start: Mapping[str, np.ndarray]) -> None:
        super().__init__(problem, start)
        self._answer: PumpPowers = {}

    def hear(self, offer: PumpPowers, resumed: bool) -> None:
        """Step S2, or the dual's opening."""
        if self.dual:
            self.dual.close_round(self._answer, offer)
        else:
            self.dual = DualState(offer, self.problem.site.pump_ids, self.start if resumed else {})

    def answer(self, context: SolveContext) -> PumpPowers:
        """Step S1a, for the offer last heard."""
        dual = self.dual
        assert dual
        order = [dual.pumps.index(name) for name in self.problem.site.pump_ids]
        terms = PumpTerms(dual.offered_kw[:, order], -dual.multipliers[:, order], dual.rho)
        self._answer = self.powers(self.solve(terms, context))
        return self._answer

    def serve(self, powers: PumpPowers, context: SolveContext) -> Candidate:
        """The feeder's plan for exactly these loads."""
        return self.solve(PumpTerms(np.column_stack([powers[name] for name in self.problem.site.pump_ids])), context)

    def alone(self, context: SolveContext) -> Candidate:
        """With no word of the pumps: a plan that keeps the limits both while they are off and at full load."""
        return self.solve(None, context)

    def violations_at_either_load(self, alone: Candidate) -> list[Violation]:
        assert alone.power
        loaded = PowerSimulator(self.problem).run(full_load_kw(self.problem), alone.power.dispatch)
        both = sorted(alone.violations + replace(alone, power=loaded).violations, key=lambda each: each.amount)
        return list({(each.limit, each.where): each for each in both}.values())


def _offered(pump: str) -> str:
    return signals.name("consensus", pump, "power_kw")
