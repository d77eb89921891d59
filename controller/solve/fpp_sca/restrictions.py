"""The convex restrictions that stand in for quadratic equalities, and limits that may be broken at a price."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from controller.solve.model.penalties import PenaltyWeights
from controller.solve.model.problem import Problem

Values = np.ndarray | float

_MARGIN = 1.5  # of a penalty over its multiplier
_MISFIT = 2.0  # of a slack
_SATURATED = 0.95
_RAISE, _LOWER = 4.0, 0.5
_HIGHEST = 1e6  # of the first penalty


class ConvexSet:
    """A part of the subproblem: its constraints, its terms of the cost, and the slacks that loosen it."""

    def __init__(self) -> None:
        self.constraints: list[cp.Constraint] = []
        self.costs: list[cp.Expression] = []
        self.equalities: list[Equality] = []
        self.limits: list[Limit] = []

    def restrict(self, equality: "Equality") -> "Equality":
        self.equalities.append(equality)
        self.constraints += equality.constraints
        return equality

    def limit(self, shape: tuple[int, ...], unit: Values) -> "Limit":
        self.limits.append(Limit(shape, unit))
        return self.limits[-1]

    def alias(self, expression: cp.Expression) -> cp.Variable:
        """A variable equal to the expression. CVXPY compiles once only if no parameter multiplies another."""
        variable = cp.Variable(expression.shape)
        self.constraints.append(variable == expression)
        return variable


class Limit:
    """A slack that costs `penalty` for each of its units. `unit` is a typical size, for the feasibility phase."""

    def __init__(self, shape: tuple[int, ...], unit: Values) -> None:
        self.slack, self.penalty = cp.Variable(shape, nonneg=True), cp.Parameter(shape)
        self.unit = np.broadcast_to(unit, shape)


class Equality:
    """f = 0, for a quadratic f = `tangent` + Σ `convex`² − Σ `concave`², all measured from the restriction point.

    f ≤ 0 without its concave part, and −f ≤ 0 without its own, are the paper's pair of convex restrictions. They share
    a slack, which is at least |f|. Their sum reads Σ convex² + Σ concave² ≤ 2·slack: with no slack, nothing moves.
    """

    def __init__(
        self,
        tangent: cp.Expression,
        convex: Sequence[cp.Expression],
        concave: Sequence[cp.Expression],
        unit: Values,
        tolerance: Values,
    ) -> None:
        shape = tangent.shape
        self.unit, self.tolerance = np.broadcast_to(unit, shape), tolerance
        self.slack, self.penalty, linear = cp.Variable(shape), cp.Parameter(shape), cp.Variable(shape)
        self._balance = linear == tangent
        self.constraints = [
            self._balance,
            squares_at_most(convex, self.slack - linear, self.unit),
            squares_at_most(concave, self.slack + linear, self.unit),
        ]

    @property
    def infeasibility(self) -> float:
        """The largest slack, in tolerances."""
        return float((value(self.slack) / self.tolerance).max())

    def reset_penalty(self, penalty: Values, least_share: float) -> None:
        self._first_penalty, self._least_penalty = penalty, least_share * penalty
        assign(self.penalty, penalty)

    def distrust(self, true_f: np.ndarray) -> None:
        """Where f is no quadratic, and the slack failed to cover it, the penalty doubles and stays up."""
        missed = np.abs(true_f) > _MISFIT * value(self.slack) + self.tolerance
        self._least_penalty = np.where(missed, 2 * value(self.penalty), self._least_penalty)

    def adapt_penalty(self) -> None:
        """A penalty below the multiplier lets the equality break, and one far above it makes the steps short."""
        multiplier, penalty = np.abs(self._balance.dual_value), value(self.penalty)
        wanted = np.where(multiplier > _SATURATED * penalty, _RAISE * penalty, _MARGIN * multiplier)
        wanted = np.maximum(wanted, _LOWER * penalty)
        assign(self.penalty, np.clip(wanted, self._least_penalty, _HIGHEST * self._first_penalty))


def cost_of_a_kw(problem: Problem, penalties: PenaltyWeights) -> np.ndarray:
    """The scale of the multipliers, as a column with a row a step. It stays positive where the price does not."""
    return np.asarray((np.maximum(np.abs(problem.price), penalties.price / 2) * problem.grid.hours)[:, None])


def split_product(x: cp.Expression, y: cp.Expression, a: Values) -> tuple[cp.Expression, cp.Expression]:
    """The two terms of x·y = ((a·x + y/a)/2)² − ((a·x − y/a)/2)². It is tightest where a² is about |y/x|."""
    first, second = scaled(a / 2, x), scaled(1 / a / 2, y)
    return first + second, first - second


def squares_at_most(terms: Sequence[cp.Expression], bound: cp.Expression, unit: np.ndarray) -> cp.Constraint:
    """Σ term² ≤ bound, entry by entry, as one cone each. `unit` is a typical bound."""
    if not terms:
        return bound >= 0
    share = scaled(1 / unit, bound)
    return norm_at_most([share - 1, *(scaled(2 / np.sqrt(unit), term) for term in terms)], share + 1)


def norm_at_most(terms: Sequence[cp.Expression], bound: cp.Expression) -> cp.Constraint:
    """√Σ term² ≤ bound, entry by entry."""
    return cp.SOC(cp.vec(bound, order="F"), cp.vstack([cp.vec(term, order="F") for term in terms]), axis=0)


def scaled(factor: Values, expression: cp.Expression) -> cp.Expression:
    return cp.multiply(np.broadcast_to(factor, expression.shape), expression)


def dot(weights: cp.Expression, expression: cp.Expression) -> cp.Expression:
    return cp.sum(cp.multiply(weights, expression))


def previous(first: cp.Expression, series: cp.Expression) -> cp.Expression:
    """`series` one step earlier, beginning with the row `first`."""
    return cp.vstack([first, series[:-1]]) if series.shape[0] > 1 else first


def parameters(count: int, shape: tuple[int, ...]) -> list[cp.Parameter]:
    return [cp.Parameter(shape) for _ in range(count)]


def assign(parameter: cp.Parameter, values: Values) -> None:
    """Not through `value`, whose checks for attributes that ours never have take a twentieth of a solve."""
    parameter.save_value(np.broadcast_to(values, parameter.shape).astype(float))


def value(expression: cp.Expression) -> np.ndarray:
    return np.asarray(expression.value)
