"""A nonlinear program for IPOPT, in named blocks with a row a step, so that a solution can be shifted in time."""

from collections.abc import Mapping
from dataclasses import dataclass

import casadi as ca
import numpy as np

Values = np.ndarray | float

_OPTIONS = {"print_level": 0, "sb": "yes", "tol": 1e-6, "max_iter": 1000, "mu_strategy": "adaptive"}
_WARM_OPTIONS = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-4,
    "warm_start_bound_push": 1e-5,
    "warm_start_mult_bound_push": 1e-5,
    "warm_start_slack_bound_push": 1e-5,
}


@dataclass(frozen=True)
class _Block:
    symbols: ca.MX
    lower: np.ndarray
    upper: np.ndarray
    first: np.ndarray


class Nlp:
    def __init__(self, steps: int) -> None:
        self.steps, self.cost = steps, ca.MX(0)
        self._variables: dict[str, _Block] = {}
        self._constraints: dict[str, _Block] = {}

    def variables(
        self, name: str, columns: int, first: Values, lower: Values = -np.inf, upper: Values = np.inf, scale: Values = 1
    ) -> ca.MX:
        """IPOPT sees them divided by `scale`."""
        symbols = ca.MX.sym(name, self.steps, columns)
        self._variables[name] = _Block(symbols, *(self.table(each / scale, columns) for each in (lower, upper, first)))
        return self.times(scale, symbols)

    def require(self, name: str, expression: ca.MX, lower: Values = 0.0, upper: Values = 0.0) -> None:
        tables = (self.table(each, expression.shape[1]) for each in (lower, upper, 0.0))
        self._constraints[name] = _Block(ca.densify(expression), *tables)

    def table(self, values: Values, columns: int) -> np.ndarray:
        return np.broadcast_to(values, (self.steps, columns)).astype(float)

    def times(self, factor: Values, expression: ca.MX) -> ca.MX:
        return expression * ca.DM(self.table(factor, expression.shape[1]))

    def add_cost(self, weight: Values, expression: ca.MX) -> None:
        self.cost += ca.sum1(ca.sum2(self.times(weight, expression)))

    def add_norm(self, name: str, weight: float, kw: ca.MX) -> None:
        """‖x‖ is the least (‖x‖²/r + r)/2, whose Hessian is sparse if each step has its own copy of r. r ≥ 1 kW."""
        if weight and kw.numel():
            radius = self.variables(name, 1, 1000.0, 1.0, scale=1000.0)
            free = np.where(np.arange(self.steps) == 0, np.inf, 0)[:, None]
            self.require(name, (radius - earlier(np.zeros(1), radius)) / 1000, -free, free)
            self.add_cost(weight / 2, ca.sum2(kw**2) / radius + radius / self.steps)

    def compile(self, is_warm: bool) -> None:
        self._x = ca.veccat(*(block.symbols for block in self._variables.values()))
        g = ca.veccat(*(block.symbols for block in self._constraints.values()))
        options = {"expand": True, "print_time": False, "ipopt": _OPTIONS | (_WARM_OPTIONS if is_warm else {})}
        self._solver = ca.nlpsol("peer", "ipopt", {"x": self._x, "f": self.cost, "g": g}, options)

    def solve(self, start: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Returns the variables and all multipliers by name, as `start` takes them."""
        inputs = {}
        for key, blocks in (("x", self._variables), ("g", self._constraints)):
            inputs[f"lb{key}"] = _flat([block.lower for block in blocks.values()])
            inputs[f"ub{key}"] = _flat([block.upper for block in blocks.values()])
        parts = ("x", self._variables), ("lam_x", self._variables), ("lam_g", self._constraints)
        for key, blocks in parts:
            firsts = [start.get(f"{key}/{name}", block.first * (key == "x")) for name, block in blocks.items()]
            inputs[f"{key}0"] = _flat(firsts)
        self._result = self._solver(**inputs)
        point = {}
        for key, blocks in parts:
            table = np.array(self._result[key]).reshape(-1, self.steps).T
            ends = np.cumsum([block.first.shape[1] for block in blocks.values()])
            point |= {f"{key}/{name}": each for name, each in zip(blocks, np.split(table, ends, axis=1), strict=False)}
        return point

    @property
    def statistics(self) -> dict:
        return self._solver.stats()

    def value(self, expression: ca.MX) -> np.ndarray:
        return np.array(ca.Function("value", [self._x], [expression])(self._result["x"]))


def earlier(first: np.ndarray, series: ca.MX) -> ca.MX:
    return ca.vertcat(ca.DM(first).T, series)[:-1, :]


def _flat(tables: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([table.ravel(order="F") for table in tables])
