"""The SDP solvers: Clarabel directly, and any other through PICOS."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from typing import Any

import clarabel
import numpy as np
from scipy.sparse import csc_matrix

from .._arguments import Array
from .._interruptible import interruptible

_PICOS_SDP_SOLVERS = ("cvxopt", "mosek", "mskfsn", "qics", "smcp")


@dataclass(frozen=True)
class Conic:
    """Maximise the last entry of y, with ``normal @ y = 1`` and ``rows @ y`` in the cones.

    The first `scalars` rows are nonnegative. The rest are packed semidefinite matrices of the
    given `sizes`.
    """

    rows: Array
    normal: Array
    scalars: int
    sizes: list[int]


#: Returns y, or None after a breakdown, and whether the solver says that it converged.
Backend = Callable[[Conic], tuple[Array | None, bool]]


@cache
def packing(size: int) -> tuple[Array, Array, Array]:
    """Return the rows, columns and factors that pack a symmetric matrix and keep its norm."""
    rows, columns = np.tril_indices(size)
    return rows, columns, np.where(rows == columns, 1.0, np.sqrt(2))


def backend(solver: Any) -> Backend:
    """Return the solver of this name; None is Clarabel."""
    if solver is not None and not isinstance(solver, str):
        raise TypeError(f"solver must be a name such as 'clarabel' or 'cvxopt', got {solver!r}")
    name = "clarabel" if solver is None else solver.lower()
    if name == "clarabel":
        return partial(_solve, _clarabel)
    import picos  # slow to import, and not needed by default

    known = picos.solvers.all_solvers()
    if name in _PICOS_SDP_SOLVERS and known[name].available():
        return partial(_solve, partial(_picos, name))
    usable = ["clarabel", *(n for n in _PICOS_SDP_SOLVERS if n in known and known[n].available())]
    cause = "is unknown" if name not in known else "cannot solve semidefinite programs"
    cause = "is not installed" if name in known and not known[name].available() else cause
    raise ValueError(f"solver {solver!r} {cause}; choose from {usable}")


def _solve(solver: Backend, conic: Conic) -> tuple[Array | None, bool]:
    return interruptible(min(conic.rows.shape), solver, conic)


def _clarabel(conic: Conic) -> tuple[Array | None, bool]:
    settings = clarabel.DefaultSettings()
    settings.verbose = settings.chordal_decomposition_enable = False
    settings.equilibrate_enable = False  # the problem arrives scaled
    settings.iterative_refinement_enable = False  # half the time; sdp refines where it matters
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-9
    settings.max_iter = 80
    count = len(conic.normal)
    cones = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(conic.scalars)]
    cones += [clarabel.PSDTriangleConeT(size) for size in conic.sizes]
    objective, target = np.zeros(count), np.zeros(len(conic.rows) + 1)
    objective[-1], target[0] = -1, 1
    A = _sparse(np.concatenate([conic.normal[None], -conic.rows]))
    try:
        solver = clarabel.DefaultSolver(_no_quadratic(count), objective, A, target, cones, settings)
        solution = solver.solve()
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException:  # a Rust panic is not an Exception
        return None, False
    return np.array(solution.x), str(solution.status) in ("Solved", "AlmostSolved")


@cache
def _no_quadratic(count: int) -> csc_matrix:
    return csc_matrix((count, count))


@lru_cache(maxsize=64)
def _full_pattern(shape: tuple[int, ...]) -> csc_matrix:
    return csc_matrix(np.ones(shape))


def _sparse(matrix: Array) -> csc_matrix:
    if matrix.size < 2000:  # SciPy's constructor would take as long as the solve
        full = copy(_full_pattern(matrix.shape))
        full.data = matrix.ravel(order="F")
        return full
    columns, rows = np.nonzero(matrix.T)
    starts = np.searchsorted(columns, np.arange(matrix.shape[1] + 1))
    return csc_matrix((matrix[rows, columns], rows, starts), shape=matrix.shape)


def _picos(name: str, conic: Conic) -> tuple[Array | None, bool]:
    import cvxopt.solvers
    import picos

    problem, y = picos.Problem(), picos.RealVariable("y", len(conic.normal))
    problem.set_objective("max", y[-1])
    problem.add_constraint(picos.Constant(conic.normal[None]) * y == 1)
    if conic.scalars:
        problem.add_constraint(picos.Constant(conic.rows[: conic.scalars]) * y >= 0)
    start = conic.scalars
    for size in conic.sizes:
        rows, columns, factors = packing(size)
        full = np.zeros((size, size, len(conic.normal)))
        packed = conic.rows[start : start + len(rows)]
        full[rows, columns] = full[columns, rows] = packed / factors[:, None]
        matrix = picos.Constant(full.reshape(size * size, -1)) * y
        problem.add_constraint(matrix.reshaped((size, size)) >> 0)
        start += len(rows)
    saved = dict(cvxopt.solvers.options)  # PICOS overwrites these global settings
    try:
        # CVXOPT breaks down when it is asked for more accuracy than it can reach.
        for tolerance in (1e-8, 1e-6):
            try:
                solution = problem.solve(
                    solver=name,
                    verbosity=-1,
                    primals=None,
                    duals=None,
                    max_iterations=60,
                    **{"*_tol": tolerance},
                )
                if y.value is not None:
                    return np.array(y.value).ravel(), solution.claimedStatus == "optimal"
            except Exception:
                continue
        return None, False
    finally:
        cvxopt.solvers.options.clear()
        cvxopt.solvers.options.update(saved)
