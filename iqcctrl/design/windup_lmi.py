"""Static anti-windup by LMIs (Mulder, Kothare and Morari, 2001). The result is only a candidate.

The gain feeds the excess q = u - sat u to the controller's state through Λ₁, and to its output u
through Λ₂. The loop is then the unsaturated one plus the added signal [Λ₁; Λ₂ - I] q on that
state and output. The sector condition qᵀU⁻¹ sat u >= 0, for a diagonal U, leaves the single
unknown N = [Λ₁; Λ₂ - I] U. So U is arbitrary, and the LMIs would be singular in it.
It is chosen afterwards, to give Λ₂ a zero diagonal; a single control then has no algebraic loop.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from .._support.arguments import Array
from ..lti.norms import gramian
from ..lti.system import System
from ..solvers.affine import ONE, Variable, bordered, he, signals, squares
from ..solvers.program import Program
from .systems import balanced_states

#: The least L2 gain for r up to a size (L2 norm), or the greatest size with a finite one.
Objective = Literal["gain", "size"]
# In one solve the unknowns may grow by this factor on average, which keeps the problem bounded.
_MOST_GROWTH = 1e3
# States that no input moves get this fraction of the Gramian, which floats still resolve.
_GRAMIAN_FLOOR = 1e-10
# Commands that r does not move, as with more controls than outputs, get this fraction of the rest.
_COMMAND_FLOOR = 1e-4
# The relative accuracy of the squared objective is well below what a slower design may cost.
_ACCURACY = 4e-4
# I - Λ₂ may be this large in the units of U. Its skew part has no other bound.
_MOST_COUPLING = 30.0


@dataclass(frozen=True)
class Caps:
    """Limits that keep a design from being stiff or nearly ill-posed, in any units."""

    #: In continuous time, no saturated mode decays faster than this many times the fastest pole.
    speed: float
    #: In the units of U, the symmetric part of I - Λ₂ is above this, where 1 is no loop at all.
    least_return_difference: float


@dataclass(frozen=True, eq=False)
class Iterate:
    """A solution, or a guess at one; the next solve takes its units from it."""

    #: The storage is the squared length of ``inv(root) @ x``.
    root: Array
    #: A root of the symmetric part of (I - Λ₂) U, which is nearly singular if the plant is.
    directions: Array
    #: The inverse square of the L2 gain, or the square of the size.
    merit: float
    #: The anti-windup gain [Λ₁; Λ₂], which a guess lacks.
    gain: Array | None = None

    def rescaled(self, merit: float) -> "Iterate":
        """Return this iterate with its matrices scaled in proportion to another `merit`."""
        factor = math.sqrt(merit / self.merit)
        return Iterate(self.root * factor, self.directions * factor, merit, self.gain)


class Synthesis:
    """`linear` is the stable unsaturated loop, from (r, the added signal) to (r - y, sat u)."""

    def __init__(self, linear: System, limits: Array) -> None:
        self.discrete, self.limits = bool(linear.dt), np.abs(limits).min(axis=1)
        self.errors = len(linear.C) - len(limits)
        self.A, self.B, self.C, self.D = balanced_states((linear.A, linear.B, linear.C, linear.D))
        #: The matrix that gives dx/dt, or in discrete time the change of x in one step.
        self.motion = self.A - self.discrete * np.eye(len(self.A))
        speeds = np.abs(np.linalg.eigvals(self.motion)) if len(self.A) else np.ones(1)
        self.fastest, self._mean_speed = float(speeds.max()), math.exp(np.log(speeds).mean())

    def guess(self, objective: Objective) -> Iterate:
        """Guess from the Gramian of r, and of an excess q as large as the command u itself."""
        r, u, excess = np.s_[: self.errors], np.s_[self.errors :], np.s_[-len(self.limits) :]
        A, B, C = self.A, self.B, self.C[u]
        controllability = gramian(A, B[:, r] @ B[:, r].T, self.discrete)
        commands = C @ controllability @ C.T / self._mean_speed + self.D[u, r] @ self.D[u, r].T
        directions = _root(commands, _COMMAND_FLOOR, self.limits)
        B_excess = B[:, excess] @ directions
        controllability = controllability + gramian(A, B_excess @ B_excess.T, self.discrete)
        guess = Iterate(_root(controllability, _GRAMIAN_FLOOR, 1.0), directions, 1.0)
        if objective == "gain":
            return guess
        ratios = self.limits / np.linalg.norm(directions, axis=1)
        return guess.rescaled(float(ratios.min()) ** 2 / self._mean_speed)

    def rescaled_for_gain(self, widest: Iterate) -> Iterate:
        """Turn a solution for "size" into a guess whose storage about covers ∫|r - y|²."""
        output = float((np.square(self.C[: self.errors] @ widest.root)).sum()) / self._mean_speed
        return widest.rescaled(widest.merit / max(output, widest.merit))

    def solve(
        self, near: Iterate, objective: Objective, caps: Caps, size: float = math.inf
    ) -> Iterate | None:
        """Return the best solution in the units of `near`, or None if none is found."""
        try:
            return _SynthesisLMI(self, near, objective, caps, size).solve()
        except (np.linalg.LinAlgError, ArithmeticError):
            return None


def _root(square: Array, least: float, default_scale: Array | float) -> Array:
    """Return a root of `square`, with its unit-diagonal form's eigenvalues raised to `least`."""
    scale = np.sqrt(np.abs(np.diag(square)))
    scale = np.where(scale > 0, scale, default_scale)
    values, vectors = np.linalg.eigh(square / np.outer(scale, scale))
    return scale[:, None] * vectors * np.sqrt(values.clip(least))


def _orthogonal_mixing(B: Array, controls: int) -> Array:
    """Return T for which B T has orthonormal columns, then `controls` more orthogonal to those.

    A good gain cancels much of what the excess does to the state, and the solver's margin of
    strictness is a fraction of the terms before they cancel.
    """
    mixing, on_state = np.eye(B.shape[1]), np.s_[:-controls]
    basis, triangle = np.linalg.qr(B[:, on_state])
    overlap = -basis.T @ B[:, -controls:]
    mixing[on_state] = np.linalg.solve(triangle, np.c_[mixing[on_state, on_state], overlap])
    return mixing


class _SynthesisLMI:
    """The inequalities in Q, for the storage V = xᵀQ⁻¹x, written on the transposed loop.

    With μ for the merit, the objective "gain" needs ΔV < |r|² / μ - |r - y|²; "size" drops the last
    term and keeps V below 1. The scaling makes `near` into Q = I, (I - Λ₂) U = I and μ = 1.
    """

    def __init__(
        self, loop: Synthesis, near: Iterate, objective: Objective, caps: Caps, size: float
    ) -> None:
        errors, controls, states = loop.errors, len(loop.limits), len(loop.A)
        self._near, u_units = near, np.linalg.norm(near.directions, axis=1)
        self._directions, self._errors = near.directions / u_units[:, None], errors
        # These are the loop's [[motion, B], [C, D]], which the next lines scale for `near`.
        self._rows = np.block([[loop.motion @ near.root, loop.B], [loop.C @ near.root, loop.D]])
        self._rows[:states] = np.linalg.solve(near.root, self._rows[:states])
        self._rows[-controls:] = np.linalg.solve(near.directions, self._rows[-controls:])
        self._rows[:, states : states + errors] *= math.sqrt(near.merit)
        self._rows[:, -controls:] = self._rows[:, -controls:] @ near.directions
        self._mixing = _orthogonal_mixing(self._rows[:states, states + errors :], controls)
        self._rows[:, states + errors :] = self._rows[:, states + errors :] @ self._mixing

        self._program = program = Program()
        self._mu, self._Q = mu, Q = program.variable("mu"), program.symmetric("Q", states)
        self._N = N = program.variable("N", loop.B.shape[1] - errors, controls)
        self._typical = {mu: 1.0, Q.diagonal(): 1.0, N[-controls:].diagonal(): -1.0}
        total = mu + Q.trace() - N[-controls:].trace()
        program.require_nonnegative(_MOST_GROWTH * (2 + states + controls) - total)
        self._add_well_posedness(N[-controls:], caps.least_return_difference)

        outputs = errors if objective == "gain" else 0
        x, q, z, step = signals(states, controls, outputs, states * loop.discrete)
        dissipation = squares(ONE, z)
        motion, r, added = self._transposed(x, z if outputs else np.zeros((errors, x.shape[1])), q)
        if loop.discrete:  # Differences do not cancel when sampling is fast.
            dissipation, x = dissipation + step.T @ Q @ step, x + step
        dissipation -= he(motion.T @ Q @ x + added.T @ N @ q) + squares(mu, r)
        if objective == "size" or size < math.inf:
            Y = program.variable("Y", controls, states)
            dissipation += he(q.T @ Y @ x)
            ceiling, factor = (ONE, 1.0) if objective == "size" else (mu, near.merit / size**2)
            self._add_limits(Y, loop.limits / u_units * math.sqrt(factor), ceiling)
        program.require_definite(dissipation)
        program.require_definite(Q)
        if states and not loop.discrete:
            # With no input, dV/dt stays above -2 α V however the controls saturate.
            alpha, (x, q) = caps.speed * loop.fastest, signals(states, controls)
            motion, _, added = self._transposed(x, np.zeros((errors, x.shape[1])), -q)
            program.require_definite(he((alpha * x + motion).T @ Q @ x + added.T @ N @ q))

    def _transposed(self, x: Array, z: Array, q: Array) -> list[Array]:
        """Return the transposed loop's signals at its state, at r and at the added signal."""
        return np.split(self._rows.T @ np.vstack([x, z, q]), [len(x), len(x) + self._errors])

    def _add_limits(self, Y: Variable, limits: Array, ceiling: Variable) -> None:
        """Keep the generalised sector's ``Y Q⁻¹ x`` within the limits, through Z > Y Q⁻¹ Yᵀ."""
        Z, L = self._program.symmetric("Z", len(limits)), np.diag(limits)
        self._program.require_definite(bordered(self._Q, self._directions @ Y, L @ Z @ L))
        self._program.require_nonnegative(ceiling - Z.diagonal())
        self._typical[Z.diagonal()] = 0.5

    def _add_well_posedness(self, N2: Variable, least: float) -> None:
        """Bound -N₂ = (I - Λ₂) U from both sides by U, which is its diagonal to a factor of 2."""
        program, T = self._program, self._directions
        U = program.variable("U", len(T))
        program.require_definite(-he(N2) / 2 - least * squares(U, np.linalg.inv(T).T))
        most = _MOST_COUPLING / 2 * squares(U, np.eye(len(T)))
        program.require_definite(bordered(most, T @ N2.H @ T.T, most))
        diagonal = -(T @ N2 @ T.T).diagonal()
        program.require_nonnegative(U - diagonal)
        program.require_nonnegative(2 * diagonal - U)
        self._typical[U] = 1.5

    def solve(self) -> Iterate | None:
        program, near, controls = self._program, self._near, len(self._directions)
        y, feasible = program.maximise(self._mu, program.point(self._typical), _ACCURACY)
        if not feasible:
            return None
        N2 = y[self._N[-controls:].index]
        N = self._mixing @ y[self._N.index] @ near.directions.T
        N[-controls:] = near.directions @ N[-controls:]
        gain = N / -np.diag(N[-controls:])
        np.fill_diagonal(gain[-controls:], 0)
        directions = near.directions @ np.linalg.cholesky(-(N2 + N2.T) / 2)
        root = near.root @ np.linalg.cholesky(y[self._Q.index])
        return Iterate(root, directions, near.merit * y[self._mu.index].item(), gain)
