"""The KYP LMI, with P among the unknowns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.linalg import null_space

from .._support.arguments import Array
from .._support.interruptible import interruptible
from ..claims import Stability
from ..multipliers import Form
from .backends import Backend
from .metric import Envelope, reach, with_inputs
from .problem import Candidate, Inequality, Problem, Trace, slack_units
from .sdp import widest_point

#: The solver's memory grows like the fourth power of the LMI's size: about 4 GB here.
MOST_ROWS = 120
# Up to this size a dense LMI in well-scaled variables beats a sparse one in badly scaled ones.
_MIX_ROWS = 48
# Directions of the state that the inputs hardly reach still get this share of a unit.
_FLOOR = 1e-3
# Equalities whose singular values are below this are repeats of others, but for rounding.
_REPEATED = 1e-12
# The share of its speed by which an unstable plant is probed off its poles.
_CLEARANCE = 0.1
_triangle = cache(np.triu_indices)


def rows(problem: Problem) -> int:
    """Return the size of the main LMI."""
    return problem.main.order + problem.main.direct.shape[1]


def _symmetric_products(first: Array, second: Array) -> Array:
    """Return firstᵀ P second + secondᵀ P first, for each entry of P's triangle."""
    i, j = _triangle(len(first))
    half = first.T[:, None, i] * second.T[None, :, j]
    half += first.T[:, None, j] * (second.T[None, :, i] * (i != j))
    return half + half.transpose(1, 0, 2)


@dataclass(frozen=True)
class _Terms:
    """An LMI's terms in the weights and in P's triangle, each shaped (size, size, variables)."""

    supply: Array
    storage: Array
    #: P is for the state divided by this.
    scale: Array
    #: The frequency-domain inequality summed over a grid, where that is known to be definite.
    total: Array | None
    #: The terms, in the weights and in P, of each form that the storage has to exceed.
    below: list[tuple[Array, Array]]
    #: The size of each variable, the state first.
    sizes: Array


def _terms(
    inequality: Inequality, mix: bool = True, below: Sequence[Form] = (), noise: Sequence[int] = ()
) -> _Terms:
    """Return the LMI in units in which each variable is about as large as it can get.

    The inputs that are `noise` count towards those units, and are then left out.
    """
    contour, order = inequality.contour, inequality.order
    scale, total = np.ones(order + inequality.direct.shape[1]), None
    kept = np.setdiff1d(range(len(scale)), np.add(noise, order))
    basis: Array = np.eye(len(scale))[:, kept]
    if order and len(scale) > order:
        poles = inequality.poles
        mix = mix and contour.encloses(poles)
        frequencies = contour.grid(poles, step=1.0) if mix else contour.frequencies_of(poles)
        if not contour.encloses(poles):  # a pole may lie on the contour
            frequencies = frequencies + _CLEARANCE * (frequencies + (np.abs(poles).max() or 1.0))
        z, responses = inequality.outputs(frequencies), with_inputs(inequality.states(frequencies))
        factors = Envelope(inequality, z).scale(z) if inequality.plant and mix else 1.0
        scale, correlation = reach(inequality, responses * factors)
        if mix:
            floored = (correlation + _FLOOR**2 * np.eye(len(scale)))[np.ix_(kept, kept)]
            basis = basis @ np.linalg.cholesky(floored)
            total = inequality.traces((z * factors)[:, :, kept[order:] - order])
    AB, CD = inequality.realisation(scale)
    state, update, level = basis[:order], AB @ basis, contour.level
    if contour.discrete:
        storage = _symmetric_products(update - level * state, (update + level * state) / 2)
    else:
        storage = _symmetric_products(update + level * state, state)
    bounded = []
    for form in below:
        # An input that the form does not read would leave the inequality singular.
        read = np.flatnonzero((np.arange(len(scale)) < order) | CD[form.row].any(axis=0))
        own = np.eye(order, len(read))
        terms = replace(inequality, form=form).quadratics(CD[None][:, :, read])[0]
        bounded.append((terms, _symmetric_products(own, own / 2)))
    supply = inequality.quadratics((CD @ basis)[None])[0]
    return _Terms(supply, storage, scale[:order], total, bounded, scale)


def trace_terms(whole: Inequality, trace: Trace, scale: Array) -> tuple[Array, Array]:
    """Return the terms of `trace` in the weights and in P's triangle, as one LMI.

    Its variables are the followers, once for each source, and then the number 1.
    """
    AB, CD = whole.realisation(np.r_[scale, np.ones(whole.direct.shape[1])])
    AB[trace.moved :] = 0
    count = len(trace.followers)
    size = count * len(trace.sources) + 1
    supply = np.zeros((size, size, whole.size))
    storage = np.zeros((size, size, len(_triangle(whole.order)[0])))
    for k, source in enumerate(trace.sources):
        read = np.add([*trace.followers, source], whole.order)
        own = np.ix_(*[[*range(k * count, (k + 1) * count), size - 1]] * 2)
        supply[own] += replace(whole, form=trace.form).quadratics(CD[None][:, :, read])[0]
        storage[own] += _symmetric_products(AB[:, read], AB[:, read] / 2)
    supply[-1, -1, trace.weight] -= trace.level
    return supply, storage


def solve(problem: Problem, backend: Backend) -> Candidate:
    """Return weights and storages that seem to solve `problem`."""
    # Setting up a large LMI takes as long as solving it, so all of it has to be interruptible.
    unknowns = problem.main.size + problem.main.order * (problem.main.order + 1) // 2
    # The claim and the multipliers may be of the user's classes, unknown to another process.
    numbers = replace(problem, claim=Stability(), constraints=[])
    return interruptible(unknowns, _solve, numbers, problem.lossless, backend)


def _solve(problem: Problem, lossless: list[int], backend: Backend) -> Candidate:
    # Mixing the variables makes the LMI dense, and would hide the rows that have to vanish.
    mix = rows(problem) <= _MIX_ROWS and not lossless and problem.equalities is None
    noise = problem.noise
    main = _terms(problem.whole, mix, problem.below_storage, noise.sources if noise else ())
    influence = np.abs(main.supply).max(axis=(0, 1), initial=0.0)
    for terms, _ in main.below:  # some weights act only there
        acting = np.abs(terms).max(axis=(0, 1)) * (np.abs(main.storage).max(initial=0.0) or 1.0)
        influence = np.where(influence > 0, influence, acting)
    if noise:
        traced, stored = trace_terms(problem.whole, noise, main.scale)
        unit = (influence[noise.weight] or 1.0) / noise.level
        influence = np.where(influence > 0, influence, np.abs(traced).max(axis=(0, 1)) * unit)
    pieces = [main, *(_terms(side.normalised(influence)) for side in problem.sides)]
    ends = np.cumsum([problem.main.size, *(piece.storage.shape[2] for piece in pieces)])

    def spread(terms: Array, start: int) -> Array:
        stack = np.zeros((*terms.shape[:-1], ends[-1]))
        stack[..., start : start + terms.shape[-1]] = terms
        return stack

    stacks = []
    for piece, start in zip(pieces, ends, strict=False):
        stacks.append(spread(-piece.storage[None], start))
        stacks[-1][..., : ends[0]] = -piece.supply
    linear = problem.linear * slack_units(problem.linear, influence)[:, None]
    stacks.append(spread(linear[:, None, None], 0))
    order = problem.main.order
    if problem.theorem == "dissipativity" and order:
        identity = np.eye(order)
        units = np.abs(main.storage).max()
        stacks.append(spread(_symmetric_products(identity, identity)[None] * units, ends[0]))

    for terms, storage in main.below:
        stacks.append(spread(storage[None], ends[0]))
        stacks[-1][..., : ends[0]] = -terms
        stacks[-1] *= np.abs(main.storage).max(initial=0.0) or 1.0

    if noise:
        stacks.append(spread(-stored[None] * unit, ends[0]))
        stacks[-1][..., : ends[0]] = -traced * unit

    subspace = None
    if lossless or problem.equalities is not None:  # the LMI has to vanish there
        variables = np.eye(stacks[0].shape[1])
        columns = np.add(lossless, order).astype(int)
        null, kept = variables[:, columns], np.delete(variables, columns, axis=1)
        if problem.equalities is not None:
            null = np.c_[null, problem.equalities / main.sizes[:, None]]
            null = np.linalg.qr(null)[0]
            kept = null_space(null.T)
        lengths = np.linalg.norm(stacks[0].reshape(-1, ends[-1]), axis=0)
        lengths[lengths == 0] = 1
        equations = np.tensordot(null.T, stacks[0][0], 1).reshape(-1, ends[-1]) / lengths
        subspace = null_space(equations, rcond=_REPEATED) / lengths[:, None]
        stacks[0] = np.einsum("ia,ijk,jb->abk", kept, stacks[0][0], kept, optimize=True)[None]
        stacks = [stack @ subspace for stack in stacks]

    # The trace would let P on an unreachable state stand in for a solution, with a margin of
    # exactly zero that tells a search nothing. The frequency-domain sum does not.
    normal = None if main.total is None else spread(-main.total / rows(problem), 0)
    point = widest_point(stacks, backend, normal=normal)
    if point.y is None:
        return Candidate(point.margin, reliable=point.reliable)
    weights, *triangles = np.split(point.y if subspace is None else subspace @ point.y, ends[:-1])
    storages = []
    for piece, triangle in zip(pieces, triangles, strict=True):
        P = np.zeros((len(piece.scale), len(piece.scale)))
        P[_triangle(len(P))] = triangle
        storages.append((P + P.T - np.diag(np.diag(P))) / np.outer(piece.scale, piece.scale))
    return Candidate(point.margin, weights, storages)
