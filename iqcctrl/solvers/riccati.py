"""From a frequency-domain inequality to its P, or to the frequencies at which it fails."""

import numpy as np
from scipy.linalg import LinAlgError, solve_continuous_are, solve_continuous_lyapunov
from slycot import sb02md
from slycot.exceptions import SlycotError

from .._support.arguments import Array
from .._support.interruptible import interruptible
from .._support.products import EPS
from ..lti.cayley import cayley
from .problem import Inequality

# SciPy's solver copes with a nearly singular R, but its QZ iteration is slow beyond this.
_QZ_LIMIT = 150
# How many of the Hamiltonian's roots, the nearest to the axis, are tried as crossings.
_CROSSINGS = 40
# Columns of workspace at which LAPACK's blocked routines reach full speed.
_WORKSPACE = 200


class Riccati:
    """The KYP inequality for fixed weights, with the form `reserve` added to its supply.

    The stabilising solution of the Riccati equation then satisfies the original LMI strictly.
    Discrete time goes through the Cayley transform, which turns the symplectic pencil into a
    Hamiltonian matrix and leaves P as it is.
    """

    def __init__(
        self, inequality: Inequality, weights: Array, scale: Array, reserve: Array
    ) -> None:
        AB, CD = inequality.realisation(scale)
        n, contour = len(AB), inequality.contour
        supply = CD.T @ inequality.form.middle(weights) @ CD
        identity = np.eye(len(supply))
        self._contour, self._scale, self._units, self._sign = contour, scale[:n], 1.0, 1.0
        if contour.discrete:
            AB, self._units = AB / contour.level, contour.level**2
            poles = inequality.poles / contour.level
            # z and -z have the same P; invert whichever of I + A and I - A is safer.
            self._sign = 1.0 if np.abs(poles + 1).min() >= np.abs(poles - 1).min() else -1.0
            AB = self._sign * AB
            A, B, C, D = cayley((AB[:, :n], AB[:, n:], identity[:, :n], identity[:, n:]))
            AB, change = np.c_[A, B], np.c_[C, D]
            supply, reserve = change.T @ supply @ change, change.T @ reserve @ change
        else:
            AB = AB + contour.level * identity[:n]
        self.A, self.B = AB[:, :n], AB[:, n:]
        self._supply, self._reserve = (supply + supply.T) / 2, reserve
        cost = -(self._supply + reserve)
        self.Q, self.S, self.R = cost[:n, :n], cost[:n, n:], cost[n:, n:]

    def _hamiltonian(self) -> tuple[Array, Array, Array, Array]:
        """Return the blocks A, G, Q of the Hamiltonian, for the state divided by the last."""
        feedback, gain = (np.linalg.solve(self.R, matrix.T) for matrix in (self.S, self.B))
        # Fast states have small entries in P; this balances them.
        speeds = np.maximum(np.abs(self.A).max(axis=1), np.abs(self.A).max(axis=0))
        own = np.sqrt(np.maximum(speeds, EPS * speeds.max()))
        A = (self.A - self.B @ feedback) * own / own[:, None]
        outer = np.outer(own, own)
        return A, self.B @ gain / outer, (self.Q - self.S @ feedback) * outer, own

    def crossings(self) -> Array:
        """Return the frequencies at which the inequality, with its reserve, may change sign."""
        A, G, Q, _ = self._hamiltonian()
        roots = interruptible(2 * len(A), np.linalg.eigvals, np.block([[A, -G], [-Q, -A.T]]))
        roots = roots[roots.imag > 0]
        # Rounding moves them off the axis; a false alarm only costs one more sample.
        found = roots.imag[np.argsort(np.abs(roots.real) / np.abs(roots))[:_CROSSINGS]]
        if self._contour.discrete:
            found = 2 * np.arctan(found**self._sign)
        return np.sort(found)

    def storage(self) -> Array | None:
        """Return a P that satisfies the LMI in floating point, if one is found."""
        solvers = [self._schur, self._pencil] if len(self.A) <= _QZ_LIMIT else [self._schur]
        for solver in solvers:
            try:
                X = solver()
                for remaining in (2, 1, 0):
                    X = (X + X.T) / 2
                    if self._satisfies(-X):
                        return -X / self._units / np.outer(self._scale, self._scale)
                    X = self._newton(X) if remaining else X
            except (LinAlgError, SlycotError, ValueError):
                continue
        return None

    def _schur(self) -> Array:
        A, G, Q, own = self._hamiltonian()
        n = len(A)
        X = interruptible(2 * n, sb02md, n, A, G, Q, "C", scal="G", ldwork=_WORKSPACE * n)[0]
        return X / np.outer(own, own)

    def _pencil(self) -> Array:
        Q, R = ((matrix + matrix.T) / 2 for matrix in (self.Q, self.R))
        return solve_continuous_are(self.A, self.B, Q, R, s=self.S)

    def _newton(self, X: Array) -> Array:
        coupling = X @ self.B + self.S
        feedback = np.linalg.solve(self.R, coupling.T)
        residual = self.A.T @ X + X @ self.A + self.Q - coupling @ feedback
        return X + interruptible(
            2 * len(X), solve_continuous_lyapunov, (self.A - self.B @ feedback).T, -residual
        )

    def _satisfies(self, P: Array) -> bool:
        change = np.zeros_like(self._supply)
        change[: len(P)] = P @ np.c_[self.A, self.B]
        try:
            np.linalg.cholesky(-(change + change.T + self._supply + self._reserve / 2))
        except LinAlgError:
            return False
        return bool(np.isfinite(P).all())


def lyapunov_storage(inequality: Inequality) -> Array | None:
    """Return P for an inequality with no input, which only says that the state decays."""
    A, contour = inequality.realisation()[0], inequality.contour
    identity = np.eye(len(A))
    if contour.discrete:
        A = cayley((A / contour.level, A[:, :0], A[:0], A[:0, :0]))[0]
    else:
        A = A + contour.level * identity
    weights = np.abs(A).max(axis=0) + np.abs(A).max(axis=1)
    P = interruptible(2 * len(A), solve_continuous_lyapunov, A.T, -np.diag(weights))
    # Rounding P errs by its own size, so the decay asked for has to be in proportion to it.
    decay = np.abs(np.linalg.eigvals(A).real).min()
    P = interruptible(2 * len(A), solve_continuous_lyapunov, A.T, -np.diag(weights) - decay * P)
    return P if np.isfinite(P).all() else None
