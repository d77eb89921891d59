"""A convex program around a restriction point, handed to Clarabel as matrices."""

from dataclasses import dataclass
from itertools import product

import clarabel
import numpy as np
from scipy import sparse

from controller.site.errors import SolveError
from controller.solve.convex.affine import Affine

Bound = np.ndarray | float
_SOLVED = ("Solved", "AlmostSolved")
_WIDEST_SQUARE = 2  # terms; the square of a longer sum is sparser through a variable of its own


@dataclass(frozen=True)
class _Rows:
    """`expression` lies in the cone: it is zero, non-negative, or one second-order cone for each row of a 2-D array."""

    expression: Affine
    penalty: np.ndarray | None = None
    tolerance: np.ndarray | None = None


@dataclass(frozen=True)
class Constraint:
    """Finds a constraint's multipliers in the solution: which of its entries each block of rows holds."""

    shape: tuple[int, ...]
    parts: list[tuple[_Rows, np.ndarray, float]]


@dataclass(frozen=True)
class Solution:
    x: np.ndarray
    cost: float  # the model's, with neither penalties nor damping
    damping: float  # and so a measure of the step
    penalty: float  # what the broken limits add
    multipliers: dict[int, np.ndarray]

    def __getitem__(self, expression: Affine) -> np.ndarray:
        return expression.at(self.x)

    def price(self, constraint: Constraint) -> np.ndarray:
        """What each entry's bound costs: the saving from raising it by one unit, so negative for a lower bound."""
        prices = np.zeros(constraint.shape)
        for rows, entries, sign in constraint.parts:
            prices[entries] += sign * self.multipliers[id(rows)]
        return prices


class Program:
    def __init__(self) -> None:
        self.size = 1  # variable 0 stands in where an expression has no variable
        self.infeasibility = 0.0  # at the restriction point, in tolerances
        self._equal: list[_Rows] = []
        self._at_least: list[_Rows] = []
        self._cones: list[_Rows] = []
        self._linear: list[Affine] = []
        self._squares: list[tuple[Affine, np.ndarray, bool]] = []

    def variables(self, value: np.ndarray, free: np.ndarray | bool = True, scale: Bound = 1.0) -> Affine:
        """Quantities that are `value` at the restriction point. Where `free`, they move, by about `scale`."""
        free = _spread(free, value.shape, bool)
        index = np.zeros(value.shape, dtype=int)
        count = int(np.count_nonzero(free))
        index[free] = self.size + np.arange(count)
        self.size += count
        return Affine(np.asarray(value, dtype=float), (free * scale * 1.0)[..., None], index[..., None])

    def require(
        self,
        expression: Affine,
        lower: Bound = -np.inf,
        upper: Bound = np.inf,
        where: np.ndarray | bool = True,
        penalty: Bound | None = None,
        tolerance: Bound | None = None,
    ) -> Constraint:
        """Bounds an expression. With a `penalty` for each unit of excess the bound is soft.

        With a `tolerance`, the excess at the restriction point counts towards `infeasibility`.
        """
        shape = expression.shape
        where = _spread(where, shape, bool)
        if penalty is None:
            where &= expression.weight.any(axis=-1)
        is_equal = lower == upper
        parts = []
        for blocks, applies, bound, sign in (
            (self._equal, is_equal, upper, 1.0),
            (self._at_least, (lower != upper) & (upper < np.inf), upper, 1.0),
            (self._at_least, (lower != upper) & (lower > -np.inf), lower, -1.0),
        ):
            if applies is False or not (entries := where & applies).any():
                continue
            penalties, tolerances = (
                None if each is None else _spread(each, shape)[entries] for each in (penalty, tolerance)
            )
            rows = _Rows((expression - bound).select(entries) * -sign, penalties, tolerances)
            blocks.append(rows)
            parts.append((rows, entries, sign))
            if tolerances is not None:
                excess = np.abs(rows.expression.value) if blocks is self._equal else -rows.expression.value
                self.infeasibility = max(self.infeasibility, float((excess / tolerances).max()))
        return Constraint(shape, parts)

    def require_norm(self, vectors: Affine, at_most: Affine) -> None:
        """‖each row of `vectors`‖ ≤ that entry of `at_most`."""
        if vectors.shape[0]:
            self._cones.append(_Rows(Affine.join([at_most[:, None], vectors], axis=1)))

    def add_cost(self, expression: Affine) -> None:
        self._linear.append(expression)

    def add_squares(self, expression: Affine, weight: Bound, is_cost: bool = True) -> None:
        """Σ weight·expression². Damping and curvature shape the step but are no cost."""
        weight = _spread(weight, expression.shape)
        expression, weight = expression.select(weight > 0), weight[weight > 0]
        if expression.weight.shape[-1] > _WIDEST_SQUARE:
            alias = self.variables(expression.value, scale=1 / np.sqrt(weight))
            self.require(alias - expression, 0.0, 0.0)
            expression = alias
        self._squares.append((expression, weight, is_cost))

    def add_norms(self, vectors: Affine, weight: float) -> None:
        """weight × Σ ‖each row of `vectors`‖."""
        if weight and vectors.value.size:
            norms = np.linalg.norm(vectors.value, axis=1)
            bound = self.variables(norms, scale=np.maximum(norms, 100.0))
            self.require_norm(vectors, bound)
            self.add_cost(bound * weight)

    def add_smooth_norm(self, vector: Affine, weight: float, negligible: float) -> None:
        """weight × ‖vector‖ as its bound (‖x‖²/r + r)/2, which touches it at r = ‖x₀‖. A long cone solves badly."""
        if weight and vector.value.size:
            norm = float(np.linalg.norm(vector.value))
            radius = max(norm, negligible)
            self.add_squares(vector, weight / (2 * radius))
            self.add_cost(Affine.constant(weight * (norm - norm**2 / (2 * radius))))

    def cost(self, x: np.ndarray | None = None) -> float:
        """The model's cost at `x`, or at the restriction point."""
        x = np.zeros(self.size) if x is None else x
        squares = sum((weight * each.at(x) ** 2).sum() for each, weight, is_cost in self._squares if is_cost)
        return float(squares + sum(each.at(x).sum() for each in self._linear))

    def solve(self, money: float, elastic: bool = True, precision: float = 1e-4, is_rough: bool = False) -> Solution:
        """`money` is a typical cost, and `precision` the share of it by which the solution may miss the optimum.

        Unless `elastic`, soft bounds are first tried as hard, for speed. If it `is_rough`, so is a solve whose linear
        algebra is not refined.
        """
        solution = self._solve(money, precision, elastic, is_careful=False) if is_rough or not elastic else None
        solution = solution or self._solve(money, precision, elastic=True)
        solution = solution or self._solve(100 * money, precision, elastic=True)
        if solution is None:
            raise SolveError("Clarabel could not solve the convex subproblem")
        return solution

    def _solve(self, money: float, precision: float, elastic: bool, is_careful: bool = True) -> Solution | None:
        size, slacks, slack_costs = self.size, [], []
        equal: list[Affine] = []
        at_least: list[Affine] = []
        for blocks, out, signs in ((self._equal, equal, (1.0, -1.0)), (self._at_least, at_least, (1.0,))):
            for rows in blocks:
                expression = rows.expression
                for sign in signs if elastic and rows.penalty is not None else ():
                    assert rows.penalty is not None
                    count = len(rows.penalty)
                    unit = np.sqrt(money / rows.penalty)  # shares the penalty's size between the row and the cost
                    slack = Affine(np.zeros(count), np.ones((count, 1)), size + np.arange(count)[:, None])
                    size += count
                    expression = expression + slack * (sign * unit)
                    slacks.append(slack)
                    slack_costs.append(slack * (unit * rows.penalty))
                out.append(expression)
        cone_rows = [rows.expression for rows in self._cones]
        matrix, right = _stack([*equal, *at_least, *slacks, *cone_rows], size)
        cones = [
            clarabel.ZeroConeT(sum(each.value.size for each in equal)),
            clarabel.NonnegativeConeT(sum(each.value.size for each in at_least + slacks)),
            *(clarabel.SecondOrderConeT(each.shape[1]) for each in cone_rows for _ in range(each.shape[0])),
        ]
        hessian, gradient = self._objective(size, slack_costs, money)
        if not all(np.isfinite(each).all() for each in (matrix.data, right, gradient, hessian.data)):
            return None
        problem = Listed(hessian), gradient.tolist(), Listed(matrix), right.tolist()
        result = clarabel.DefaultSolver(*problem, cones, _settings(precision, is_careful)).solve()
        if str(result.status) not in _SOLVED:
            return None
        x, z = np.array(result.x), money * np.array(result.z)
        blocks = self._equal + self._at_least
        ends = np.cumsum([rows.expression.value.size for rows in blocks])
        multipliers = {
            id(rows): z[end - rows.expression.value.size : end] for rows, end in zip(blocks, ends.tolist(), strict=True)
        }
        damping = sum((weight * each.at(x) ** 2).sum() for each, weight, is_cost in self._squares if not is_cost)
        return Solution(
            x, self.cost(x), float(damping), float(sum(each.at(x).sum() for each in slack_costs)), multipliers
        )

    def _objective(self, size: int, more_costs: list[Affine], money: float) -> tuple[sparse.csc_array, np.ndarray]:
        """The upper triangle of P, and q, in ½xᵀPx + qᵀx."""
        linear = [*self._linear, *more_costs, *(each * (2 * weight * each.value) for each, weight, _ in self._squares)]
        gradient = sum((np.bincount(each.index.ravel(), each.weight.ravel(), size) for each in linear), np.zeros(size))
        entries = [(np.full(size, 1e-9), np.arange(size), np.arange(size))]
        for each, weight, _ in self._squares:
            for i, j in product(range(each.weight.shape[-1]), repeat=2):
                values = 2 / money * weight * each.weight[:, i] * each.weight[:, j]
                is_upper = (each.index[:, i] <= each.index[:, j]) & (values != 0)
                entries.append((values[is_upper], each.index[is_upper, i], each.index[is_upper, j]))
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csc_array((values, (rows, columns)), (size, size)), gradient / money


class Listed:
    """A matrix as Clarabel reads it fastest: it copies an array one Python number at a time."""

    has_canonical_format = True

    def __init__(self, matrix: sparse.csc_array) -> None:
        self.shape, self.data = matrix.shape, matrix.data.tolist()
        self.indptr, self.indices = matrix.indptr.tolist(), matrix.indices.tolist()


def _spread(values: Bound, shape: tuple[int, ...], kind: type = float) -> np.ndarray:
    """For arrays as small as ours, a copy is several times faster than `np.broadcast_to`."""
    spread: np.ndarray = np.empty(shape, kind)
    spread[...] = values
    return spread


def _stack(expressions: list[Affine], size: int) -> tuple[sparse.csc_array, np.ndarray]:
    """A and b of these expressions as b − A·x, one entry a row."""
    expressions = [Affine.constant(np.zeros(0)), *expressions]
    values = np.concatenate([each.value.ravel() for each in expressions])
    widths = np.concatenate([np.full(each.value.size, each.weight.shape[-1]) for each in expressions])
    weights = np.concatenate([each.weight.ravel() for each in expressions])
    columns = np.concatenate([each.index.ravel() for each in expressions])
    used = weights != 0
    rows = np.repeat(np.arange(len(values)), widths)
    return sparse.csc_array((-weights[used], (rows[used], columns[used])), (len(values), size)), values


def _settings(precision: float, is_careful: bool) -> clarabel.DefaultSettings:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.direct_solve_method = "qdldl"
    settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = precision, precision / 100, precision / 100
    settings.presolve_enable = False
    settings.equilibrate_max_iter = 10 if is_careful else 3  # the variables come scaled
    settings.iterative_refinement_enable = is_careful
    settings.max_iter = 200 if is_careful else 50
    return settings
