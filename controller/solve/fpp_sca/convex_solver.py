"""Hands a CVXPY problem to Clarabel, compiling it only the first time."""

import warnings
from contextlib import suppress
from copy import copy
from typing import Any

import clarabel
import cvxpy as cp
import numpy as np
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL, dims_to_solver_cones
from cvxpy.reductions.utilities import ReducedMat
from scipy import sparse

from controller.site.errors import SolveError
from controller.solve.convex.program import Listed


class _Clarabel(CLARABEL):
    """CVXPY puts the cones' rows in order with work and memory of variables × parameters: gigabytes, for 48 steps.

    That order is only a signed permutation, so it is read off a problem with one column and then applied to all.
    """

    def name(self) -> str:
        return "OWPF_CLARABEL"

    @classmethod
    def format_constraints(cls, problem: Any, exp_cone_order: Any) -> Any:
        rows, probe = problem.constr_size, copy(problem)
        numbers = np.arange(rows)
        probe.A = sparse.csc_array((numbers + 1.0, (numbers, 0 * numbers)), (problem.A.shape[0], 1))
        formatted = super().format_constraints(probe, exp_cone_order)
        moved = sparse.coo_array(formatted.A)
        place, sign = np.zeros(rows, dtype=np.int64), np.zeros(rows)
        origin = np.abs(moved.data).astype(int) - 1
        place[origin], sign[origin] = moved.row, np.sign(moved.data)

        tensor = sparse.coo_array(problem.A)
        variable, row = np.divmod(tensor.row.astype(np.int64), rows)
        formatted.A = sparse.csc_array(
            (tensor.data * sign[row], (variable * rows + place[row], tensor.col)), tensor.shape
        )
        formatted.reduced_A = ReducedMat(formatted.A, problem.x.size)
        return formatted

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> Any:
        """Always with a new solver. One that is kept keeps its scaling, and plans would depend on earlier ones."""
        size = data[cp.settings.C].size
        hessian = sparse.triu(data.get(cp.settings.P, sparse.csc_array((size, size))), format="csc")
        matrix, cones = data[cp.settings.A].copy(), dims_to_solver_cones(data[self.DIMS])
        for each in (hessian, matrix):
            each.sum_duplicates()
            each.eliminate_zeros()  # of parameters that happen to be 0
        problem = Listed(hessian), data[cp.settings.C].tolist(), Listed(matrix), data[cp.settings.B].tolist()
        return clarabel.DefaultSolver(*problem, cones, self.parse_solver_opts(verbose, solver_opts)).solve()


_SOLVER = _Clarabel()


def solve_convex(program: cp.Problem) -> float:
    """Returns the objective. Clarabel's iterative refinement is slow and seldom needed, so it is the second try."""
    for is_careful in (False, True):
        with warnings.catch_warnings(), suppress(cp.SolverError):
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            program.solve(
                _SOLVER,
                enforce_dpp=True,
                canon_backend="COO",
                max_threads=1,
                direct_solve_method="qdldl",
                iterative_refinement_enable=is_careful,
                tol_gap_abs=1e-5,
                tol_gap_rel=1e-5,  # any looser, and stopped pumps keep enough flow to be commanded on
                tol_feas=1e-6,
            )
            if program.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                return float(program.solution.opt_val)
    raise SolveError("Clarabel could not solve the convex subproblem")
