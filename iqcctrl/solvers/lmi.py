"""The frequency-domain inequality as an LMI in the multipliers' weights θ and a storage matrix P.

By the KYP lemma (Rantzer, "On the Kalman-Yakubovich-Popov lemma", 1996), the inequality holds just
if some symmetric P makes ``dV/dt + zᵀ M(θ) z`` negative definite in the state x and the input u,
with V = xᵀPx and z = Cx + Du. In discrete time the difference of V replaces its derivative.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from .._support.arguments import Array
from .._support.interruptible import interruptible
from ..claims import Stability
from ..multipliers import Form
from .affine import AffineMatrix, Variable, squares, storage_change, weighted_form
from .backends import Backend
from .metric import Envelope, variable_scales
from .problem import Candidate, Inequality, NoiseBound, Problem, constraint_scales
from .program import Program
from .sdp import most_feasible_point

#: The solver's memory grows like the fourth power of the LMI's size: about 4 GB here.
MOST_ROWS = 120
# Up to this size, whitening (decorrelating) the variables saves time, though the LMI turns dense.
_MOST_WHITENED_ROWS = 48
# Whitening gives nearly uncontrollable directions at least this length, to stay invertible.
_LEAST_LENGTH = 1e-3
# Equalities with singular values below this repeat others, but for rounding.
_RANK_TOLERANCE = 1e-12
# An unstable plant may have a pole on the contour, so ω moves by this times (ω + fastest pole).
_FREQUENCY_OFFSET = 0.1


def rows(problem: Problem) -> int:
    """Return the size of the main LMI."""
    return problem.main.order + problem.main.direct.shape[1]


def kyp_matrix(
    inequality: Inequality, theta: Variable, P: AffineMatrix, scale: Array, basis: Array
) -> AffineMatrix:
    """Return the matrix that has to be negative definite, in ξ for (x, u) = scale * (basis @ ξ).

    Here and below, P acts on the state divided by its `scale`.
    """
    AB, CD = inequality.realisation(scale)
    change = storage_change(P, basis[: len(AB)], AB @ basis, inequality.contour)
    return change + weighted_form(inequality.form, theta, CD @ basis)


def storage_excess(
    inequality: Inequality, form: Form, theta: Variable, P: AffineMatrix, scale: Array
) -> AffineMatrix:
    """Return V minus one of a problem's forms `below_storage`."""
    CD = inequality.realisation(scale)[1]
    read = inequality.variables_in(form)  # With the other inputs the matrix would be singular.
    x = np.eye(inequality.order, len(read))
    return x.T @ P @ x - weighted_form(form, theta, CD[:, read])


def noise_excess(
    whole: Inequality, noise: NoiseBound, theta: Variable, P: AffineMatrix, scale: Array
) -> AffineMatrix:
    """Return the noise power that is allowed, minus what the noise adds to V and the supply.

    It is a quadratic form in one copy of `noise.followers` for each source, and then the number 1.
    """
    AB, CD = whole.realisation(np.r_[scale[: whole.order], np.ones(whole.direct.shape[1])])
    AB[noise.states :] = 0
    count = len(noise.followers)
    variables = np.eye(count * len(noise.sources) + 1)
    excess = noise.level * squares(theta[noise.weight], variables[-1:])
    for k, source in enumerate(noise.sources):
        columns = np.add([*noise.followers, source], whole.order)
        u = variables[[*range(k * count, (k + 1) * count), -1]]
        jump, z = AB[:, columns] @ u, CD[:, columns] @ u
        excess -= jump.T @ P @ jump + weighted_form(noise.form, theta, z)
    return excess


class _Preconditioner(NamedTuple):
    """The `scale` and `basis` for `kyp_matrix` in which every variable is of size 1."""

    scale: Array
    basis: Array
    #: ``traces @ θ`` is the trace of z* M(θ) z summed over a grid, which solutions make negative.
    traces: Array | None = None


def _preconditioner(inequality: Inequality, whiten: bool, omitted: list[int]) -> _Preconditioner:
    """Scale the variables by their frequency response and, if asked and stable, whiten them.

    The `omitted` inputs count towards the scales, and are then left out of the basis.
    """
    contour, order, poles = inequality.contour, inequality.order, inequality.poles
    size = order + inequality.direct.shape[1]
    kept = np.setdiff1d(range(size), np.add(omitted, order))
    basis = np.eye(size)[:, kept]
    if not 0 < order < size:
        return _Preconditioner(np.ones(size), basis)
    stable = contour.encloses(poles)
    if not (whiten and stable):
        frequencies = contour.frequencies_of(poles)
        if not stable:
            frequencies += _FREQUENCY_OFFSET * (frequencies + (np.abs(poles).max() or 1.0))
        scale, _ = variable_scales(inequality, inequality.variables(frequencies))
        return _Preconditioner(scale, basis)
    frequencies = contour.grid(poles, step=1.0)
    z, responses = inequality.outputs(frequencies), inequality.variables(frequencies)
    factors = Envelope(inequality, z).scale(z) if inequality.plant else 1.0
    scale, correlation = variable_scales(inequality, responses * factors)
    root = np.linalg.cholesky((correlation + _LEAST_LENGTH**2 * np.eye(size))[np.ix_(kept, kept)])
    traces = inequality.traces((z * factors)[:, :, kept[order:] - order])
    return _Preconditioner(scale, basis @ root, traces)


def solve(problem: Problem, backend: Backend) -> Candidate:
    """Return weights and storages that seem to solve `problem`."""
    # Setting up a large LMI takes as long as solving it, so all of it has to be interruptible.
    unknowns = problem.main.size + problem.main.order * (problem.main.order + 1) // 2
    # The claim and the multipliers may be of the user's classes, unknown to another process.
    picklable = replace(problem, claim=Stability(), constraints=[])
    return interruptible(unknowns, _solve, picklable, problem.null_vectors(), backend)


def _solve(problem: Problem, null_vectors: Array, backend: Backend) -> Candidate:
    whole, noise, program = problem.whole, problem.noise, Program()
    theta = program.variable("weights", whole.size)
    P, *side_storages = (program.symmetric("P", each.order) for each in [whole, *problem.sides])

    def stack(matrix: AffineMatrix) -> Array:
        """Return a stack for `sdp`, with the weights first. These LMIs have no constant term."""
        return matrix.coefficients(program.size)[None, :, :, 1:]

    def largest(terms: Array) -> Array:
        return np.abs(terms).max(axis=(0, 1, 2), initial=0.0)

    # Whitening makes the LMI dense, and would mix the rows that have to vanish with the others.
    whiten = rows(problem) <= _MOST_WHITENED_ROWS and not null_vectors.size
    scaling = _preconditioner(whole, whiten, noise.sources if noise else [])
    dissipation = stack(-kyp_matrix(whole, theta, P, scaling.scale, scaling.basis))

    # One margin serves all constraints, so each is scaled to the units of the main one.
    weight_norms, storage_norms = np.split(largest(dissipation), [whole.size])
    storage_norm = storage_norms.max(initial=0.0) or 1.0
    on_storage = [
        stack(storage_norm * storage_excess(whole, form, theta, P, scaling.scale))
        for form in problem.below_storage
    ]
    if noise:
        factor = (weight_norms[noise.weight] or 1.0) / noise.level
        on_storage.append(stack(factor * noise_excess(whole, noise, theta, P, scaling.scale)))
    for terms in on_storage:  # Some weights occur only there.
        weight_norms = np.where(weight_norms > 0, weight_norms, largest(terms)[: whole.size])
    if problem.theorem == "dissipativity":
        on_storage.append(stack(storage_norm * P))
    linear = problem.linear * constraint_scales(problem.linear, weight_norms)[:, None]
    stacks = [dissipation, stack(linear @ theta).swapaxes(0, 1), *on_storage]
    scales = [scaling.scale[: whole.order]]
    for side, X in zip(problem.sides, side_storages, strict=True):
        side = side.normalised(weight_norms)
        scale, basis, _ = _preconditioner(side, True, [])
        stacks.append(stack(-kyp_matrix(side, theta, X, scale, basis)))
        scales.append(scale[: side.order])

    subspace, normal = None, None
    if null_vectors.size:
        stacks[0], subspace = _facial_reduction(dissipation, null_vectors / scaling.scale[:, None])
        stacks = [terms @ subspace for terms in stacks]
    elif scaling.traces is not None:
        # If the LMI's trace were fixed, P on an uncontrollable state would give a margin of
        # exactly zero, which tells a bisection nothing. The trace over frequencies has no P.
        normal = stack(-scaling.traces @ theta / rows(problem)).ravel()
    point = most_feasible_point(stacks, backend, normal=normal)
    if point.y is None:
        return Candidate(point.margin, reliable=point.reliable)
    y = np.r_[1, point.y if subspace is None else subspace @ point.y]
    scaled = zip([P, *side_storages], scales, strict=True)
    storages = [y[X.index] / np.outer(scale, scale) for X, scale in scaled]
    return Candidate(point.margin, y[theta.index].ravel(), storages)


def _facial_reduction(stack: Array, null_vectors: Array) -> tuple[Array, Array]:
    """Split an LMI that cannot be strict, because it has to vanish on `null_vectors`.

    Return the LMI on their complement, and a basis of the unknowns for which it does vanish.
    """
    null = np.linalg.qr(null_vectors)[0]
    complement, unknowns = null_space(null.T), stack.shape[3]
    lengths = np.linalg.norm(stack.reshape(-1, unknowns), axis=0)
    lengths[lengths == 0] = 1
    equations = np.tensordot(null.T, stack[0], 1).reshape(-1, unknowns) / lengths
    subspace = null_space(equations, rcond=_RANK_TOLERANCE) / lengths[:, None]
    reduced = np.einsum("ia,ijk,jb->abk", complement, stack[0], complement, optimize=True)
    return reduced[None], subspace
