"""The LMIs that suggest an anti-windup gain. Nothing here is trusted.

With q = u - sat u, the loop is the unsaturated one plus the signal [Λ₁; Λ₂ - I] q on the
controller's state and output. The sector condition qᵀU⁻¹ sat u >= 0 then leaves the single unknown
N = [Λ₁; Λ₂ - I] U. So the diagonal U is arbitrary, and as an unknown it makes the problem singular.
It is chosen afterwards, to give Λ₂ a zero diagonal; a single control then has no algebraic loop.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from .._support.arguments import Array
from ..lti.norms import gramian
from ..lti.system import System
from ..solvers.conditioning import diagonal_balance
from ..solvers.terms import Terms, optimise

#: The least gain for inputs up to a size, or the greatest size that has any gain.
Goal = Literal["gain", "size"]
# In one solve the unknowns may grow by this factor on average, which keeps the problem bounded.
_GROWTH = 1e3
# The share of the Gramian for states that no input moves; floats still resolve it.
_HIDDEN = 1e-10
# The same for commands that r does not move, as with more controls than outputs.
_IDLE = 1e-4
# Relative, on the square of the goal: well below what a gentler design may cost.
_ACCURACY = 4e-4
# I - Λ₂ may be this large in the units of U. Its skew part has no other bound.
_MOST_COUPLING = 30.0


@dataclass(frozen=True)
class Restraint:
    """What keeps a design moderate. Neither number depends on units or coordinates."""

    #: In continuous time, no saturated mode decays faster than this many times the fastest pole.
    speed: float
    #: In the units of U, the symmetric part of I - Λ₂ is above this, where 1 is no loop at all.
    posedness: float


@dataclass(frozen=True, eq=False)
class Estimate:
    """A solution, or a guess at one; the next solve takes its units from it."""

    #: The storage is the squared length of ``inv(root) @ x``.
    root: Array
    #: A root of the symmetric part of (I - Λ₂) U, which is nearly singular if the plant is.
    directions: Array
    #: The inverse square of the gain, or the square of the size.
    worth: float
    gain: Array | None = None

    def at(self, worth: float) -> "Estimate":
        """Return the same shape at the scale that goes with another `worth`."""
        factor = math.sqrt(worth / self.worth)
        return Estimate(self.root * factor, self.directions * factor, worth, self.gain)


class Synthesis:
    """`linear` is the stable unsaturated loop, from (r, the added signal) to (r - y, sat u)."""

    def __init__(self, linear: System, limits: Array) -> None:
        self.discrete, self.limits = bool(linear.dt), np.abs(limits).min(axis=1)
        self.errors = len(linear.C) - len(limits)
        scale = diagonal_balance(linear.A, linear.B, linear.C)
        self.A, self.B = linear.A * scale / scale[:, None], linear.B / scale[:, None]
        self.C, self.D = linear.C * scale, linear.D
        self.motion = self.A - self.discrete * np.eye(len(scale))
        speeds = np.abs(np.linalg.eigvals(self.motion)) if len(scale) else np.ones(1)
        self.fastest, self._usual = float(speeds.max()), math.exp(np.log(speeds).mean())

    def guess(self, goal: Goal) -> Estimate:
        """Return how far r moves the state, with an excess as large as the command itself."""
        r, u, excess = np.s_[: self.errors], np.s_[self.errors :], np.s_[-len(self.limits) :]
        A, B, C = self.A, self.B, self.C[u]
        moved = gramian(A, B[:, r] @ B[:, r].T, self.discrete)
        commands = C @ moved @ C.T / self._usual + self.D[u, r] @ self.D[u, r].T
        directions = _root(commands, _IDLE, self.limits)
        pushes = B[:, excess] @ directions
        moved = moved + gramian(A, pushes @ pushes.T, self.discrete)
        found = Estimate(_root(moved, _HIDDEN, 1.0), directions, 1.0)
        if goal == "gain":
            return found
        room = self.limits / np.linalg.norm(directions, axis=1)
        return found.at(float(room.min()) ** 2 / self._usual)

    def for_gain(self, widest: Estimate) -> Estimate:
        """Scale a solution for the size to where its storage about pays for the output."""
        output = float((np.square(self.C[: self.errors] @ widest.root)).sum()) / self._usual
        return widest.at(widest.worth / max(output, widest.worth))

    def solve(
        self, near: Estimate, goal: Goal, restraint: Restraint, size: float = math.inf
    ) -> Estimate | None:
        """Return the best solution in the units of `near`, or None if none is found."""
        try:
            return _Problem(self, near, goal, restraint, size).solve()
        except (np.linalg.LinAlgError, ArithmeticError):
            return None


def _root(square: Array, least: float, unknown: Array | float) -> Array:
    """Return an invertible root of a semidefinite matrix, whatever the units of its rows."""
    sizes = np.sqrt(np.abs(np.diag(square)))
    sizes = np.where(sizes > 0, sizes, unknown)
    values, vectors = np.linalg.eigh(square / np.outer(sizes, sizes))
    return sizes[:, None] * vectors * np.sqrt(values.clip(least))


def _uncoupled(B: Array, controls: int) -> Array:
    """Mix the added signals so that those on the state are orthonormal, and normal to the rest.

    A good gain cancels much of what the excess does to the state, and the solver's margin of
    strictness is a share of the terms before they cancel.
    """
    mixing, own = np.eye(B.shape[1]), np.s_[:-controls]
    basis, triangle = np.linalg.qr(B[:, own])
    mixing[own] = np.linalg.solve(triangle, np.c_[mixing[own, own], -basis.T @ B[:, -controls:]])
    return mixing


class _Problem:
    """The inequalities in Q, the inverse of the storage. Unknown 0 is 1, and unknown 1 is μ.

    For a gain, ΔV < |r|² / μ - |r - y|². For a size the last term goes, and V stays below 1.
    Everything is scaled so that `near` is Q = I, (I - Λ₂) U = I and μ = 1.
    """

    def __init__(
        self, given: Synthesis, near: Estimate, goal: Goal, restraint: Restraint, size: float
    ) -> None:
        errors, controls, states = given.errors, len(given.limits), len(given.A)
        self._near, self._units, self._count = near, np.linalg.norm(near.directions, axis=1), 2
        self._directions = near.directions / self._units[:, None]
        self._errors, self._discrete = errors, given.discrete
        self._rows = np.block([[given.motion @ near.root, given.B], [given.C @ near.root, given.D]])
        self._rows[:states] = np.linalg.solve(near.root, self._rows[:states])
        self._rows[-controls:] = np.linalg.solve(near.directions, self._rows[-controls:])
        self._rows[:, states : states + errors] *= math.sqrt(near.worth)
        self._rows[:, -controls:] = self._rows[:, -controls:] @ near.directions
        self._mixing = _uncoupled(self._rows[:states, states + errors :], controls)
        self._rows[:, states + errors :] = self._rows[:, states + errors :] @ self._mixing
        self._Q, added = self._symmetric(states), given.B.shape[1] - errors
        self._N = self._unknowns(added, controls)
        self._U = self._unknowns(1, controls)[0]
        self._typical = {0: 1.0, 1: 1.0} | dict.fromkeys(np.diag(self._Q).tolist(), 1.0)
        self._typical |= dict.fromkeys(np.diag(self._N[-controls:]).tolist(), -1.0)
        self._scalars = [{0: _GROWTH * len(self._typical)}]
        self._scalars[0] |= {k: -sign for k, sign in self._typical.items() if k}
        local = goal == "size" or size < math.inf
        self._Y = self._unknowns(controls, states) if local else None
        self._matrices = [self._dissipation(goal), *self._posedness(restraint.posedness)]
        if local:
            level = (0, 1.0) if goal == "size" else (1, near.worth / size**2)
            self._matrices.append(self._limits(given.limits / self._units, *level))
        if states and not given.discrete:
            self._matrices.append(self._speed(restraint.speed * given.fastest))
        if states:
            self._matrices.append(positive := Terms(states))
            positive.add_quadratic(self._Q, np.eye(states))

    def _unknowns(self, rows: int, columns: int) -> Array:
        self._count += rows * columns
        return np.arange(self._count - rows * columns, self._count).reshape(rows, columns)

    def _symmetric(self, size: int) -> Array:
        unknowns, upper = np.zeros((size, size), dtype=int), np.triu_indices(size)
        unknowns[upper] = unknowns.T[upper] = self._unknowns(1, len(upper[0]))[0]
        return unknowns

    def _adjoint(self, x: Array, z: Array, q: Array) -> list[Array]:
        """Return the transposed loop's signals at its state, at r and at the added signal."""
        return np.split(self._rows.T @ np.vstack([x, z, q]), [len(x), len(x) + self._errors])

    def _dissipation(self, goal: Goal) -> Terms:
        states, controls = len(self._Q), len(self._units)
        ends = np.cumsum(
            [states, controls, self._errors * (goal == "gain"), states * self._discrete]
        )
        x, q, z, step = np.split(np.eye(ends[-1]), ends[:-1])
        terms = Terms(ends[-1])
        if goal == "gain":
            terms.add_square(0, z)
        else:
            z = np.zeros((self._errors, ends[-1]))
        motion, r, added = self._adjoint(x, z, q)
        if self._discrete:  # in differences, which do not cancel when sampling is fast
            terms.add_quadratic(self._Q, step)
            x = x + step
        terms.add_cross(self._Q, motion, x, -1)
        terms.add_cross(self._N, added, q, -1)
        terms.add_square(1, r, -1)
        if self._Y is not None:
            terms.add_cross(self._Y, q, x)
        return terms

    def _limits(self, limits: Array, unknown: int, share: float) -> Terms:
        """Keep the generalised sector's ``Y Q⁻¹ x`` within the limits, through Z > Y Q⁻¹ Yᵀ."""
        Z, terms = self._symmetric(len(limits)), Terms(len(limits) + len(self._Q))
        q, x = np.split(np.eye(len(Z) + len(self._Q)), [len(Z)])
        assert self._Y is not None
        terms.add_quadratic(self._Q, x)
        terms.add_cross(self._Y, self._directions.T @ q, x)
        terms.add_quadratic(Z, q * (limits * math.sqrt(share))[:, None])
        for own in np.diag(Z).tolist():
            self._scalars.append({unknown: 1.0, own: -1.0})
            self._typical[own] = 0.5
        return terms

    def _speed(self, most: float) -> Terms:
        """Keep dV/dt above -2 `most` V with no input, however the controls saturate."""
        size = len(self._Q) + len(self._units)
        terms, (x, q) = Terms(size), np.split(np.eye(size), [len(self._Q)])
        motion, _, added = self._adjoint(x, np.zeros((self._errors, size)), -q)
        terms.add_quadratic(self._Q, x, 2 * most)
        terms.add_cross(self._Q, motion, x)
        terms.add_cross(self._N, added, q)
        return terms

    def _posedness(self, least: float) -> list[Terms]:
        """Bound (I - Λ₂) U from below and from above by its diagonal, to a factor of two."""
        controls, last = len(self._U), self._N[-len(self._U) :]
        below, one, own = Terms(controls), np.eye(controls), np.arange(controls)
        below.add_cross(last, one, one, -0.5)
        below.add_form(np.linalg.inv(self._directions).T, self._U, own, own, -least)
        above, halves = Terms(2 * controls), np.split(np.eye(2 * controls), 2)
        above.add_cross(last, *(self._directions.T @ half for half in halves))
        for half in halves:
            above.add_form(half, self._U, own, own, _MOST_COUPLING / 2)
        for unknown, row in zip(self._U.tolist(), self._directions, strict=True):
            for sign, share in ((1, 1), (-1, -2)):
                diagonal = zip(
                    last.ravel().tolist(), share * np.outer(row, row).ravel(), strict=True
                )
                self._scalars.append({unknown: sign, **dict(diagonal)})
            self._typical[unknown] = 1.5
        return [below, above]

    def _dense(self, entries: dict[int, float]) -> Array:
        row = np.zeros(self._count)
        row[list(entries)] = list(entries.values())
        return row

    def solve(self) -> Estimate | None:
        scalars = np.array([self._dense(row) for row in self._scalars])
        about = self._dense({1: 1.0}), self._dense(self._typical), np.ones(self._count)
        y, feasible = optimise(self._matrices, scalars, *about, _ACCURACY)
        if not feasible:
            return None
        near, controls = self._near, len(self._U)
        N = self._mixing @ y[self._N] @ near.directions.T
        N[-controls:] = near.directions @ N[-controls:]
        gain = N / -np.diag(N[-controls:])
        np.fill_diagonal(gain[-controls:], 0)
        last = y[self._N[-controls:]]
        directions = near.directions @ np.linalg.cholesky(-(last + last.T) / 2)
        root = near.root @ np.linalg.cholesky(y[self._Q])
        return Estimate(root, directions, near.worth * float(y[1]), gain)
