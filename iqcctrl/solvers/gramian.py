"""Noise and peaks of a loop with no uncertainty, whose storage matrix P is given by a Gramian."""

import numpy as np
from scipy.optimize import minimize_scalar

from .._support.arguments import Array
from ..lti.norms import gramian
from .problem import Candidate, Problem

# A diagonal entry of a Gramian counts as at least this fraction of the largest.
_FLOOR = 1e-6
# For a peak, these multiples of the strict Gramian are tried until one leaves half of the margin.
_STRICTNESS = 0.1 ** np.arange(1, 15)
# The tolerance of the search for the ratio of the two weights.
_RATIO_TOLERANCE = 1e-7


def applies(problem: Problem) -> bool:
    """Whether a Gramian gives P, so that at most the ratio of two weights is left to find."""
    main = problem.main
    if problem.constraints or problem.sides or problem.equalities is not None:
        return False
    if not main.order or not main.contour.encloses(main.poles):
        return False
    if problem.noise:
        return main.size == 1 and not main.direct.shape[1] and not problem.below_storage
    if main.size > 2 or len(main.form.A) or len(problem.below_storage) != 1:
        return False
    supply = _supply(problem)
    on_inputs_only = not supply[: main.order].any()
    return on_inputs_only and bool((np.diag(supply)[main.order :] < 0).all())


def _supply(problem: Problem) -> Array:
    """Return the supply as a form in (state, input), with every weight at 1."""
    whole, CD = problem.whole, problem.whole.realisation()[1]
    return CD.T @ whole.form.middle(np.ones(whole.size)) @ CD


def _gramians(A: Array, source: Array, discrete: bool) -> tuple[Array, Array]:
    """Return the Gramian of `source`, and a *strict* one as large, whose source is definite."""
    W = gramian(A, source, discrete)
    sizes = np.maximum(np.diag(W), _FLOOR * np.diag(W).max() or 1.0)
    speeds = np.abs(A - discrete * np.eye(len(A)))
    strict = gramian(A, np.diag(sizes * (speeds.max(axis=0) + speeds.max(axis=1))), discrete)
    return W, strict / (np.diag(strict) / sizes).max()


def solve(problem: Problem) -> Candidate:
    """Return a candidate whose P gives up at most half of the margin to be strictly feasible."""
    whole, contour = problem.whole, problem.whole.contour
    AB, n = whole.realisation()[0], whole.order
    AB = AB / contour.decay if contour.discrete else AB + contour.decay * np.eye(*AB.shape)
    A, B, supply = AB[:, :n], AB[:, n:], _supply(problem)
    try:
        if problem.noise is None:
            return _peak(problem, A, B, -supply[n:, n:])
        P, strict = _gramians(A.T, supply[:n, :n], contour.discrete)
    except np.linalg.LinAlgError:
        return Candidate(-1.0, reliable=False)
    slack = problem.noise.level - np.trace(B.T @ P @ B + supply[n:, n:] * contour.discrete)
    if not slack > 0:
        return Candidate(slack / (problem.noise.level - slack))
    extra_noise = np.trace(B.T @ strict @ B)
    strictness = slack / 2 / extra_noise if extra_noise > slack / 2 else 1.0
    return Candidate(slack / problem.noise.level, np.ones(1), [P + strictness * strict])


def _peak(problem: Problem, A: Array, B: Array, input_cost: Array) -> Candidate:
    """Bound a peak. The largest P is the inverse of the controllability Gramian W.

    In the state that `basis` gives, P is ``ratio * I``, and must exceed the form of the peak.
    """
    whole, n, discrete = problem.whole, len(A), problem.whole.contour.discrete
    W, strict = _gramians(A, B @ np.linalg.solve(input_cost, B.T), discrete)
    rate_factor = whole.contour.decay**2 if discrete else 1.0
    form, CD = problem.below_storage[0], whole.realisation()[1]
    read = whole.variables_in(form)
    terms = np.array([CD.T @ form.middle(theta) @ CD for theta in np.eye(whole.size)])
    terms = terms[:, read][:, :, read]
    sizes = np.abs(np.einsum("kii->ki", terms)).max(axis=0)

    def basis(strictness: float) -> Array:
        widened = (W + strictness * strict) * rate_factor
        values, vectors = np.linalg.eigh(widened / scale / scale[:, None])
        change = np.diag(1 / np.sqrt(np.where(sizes > 0, sizes, 1)))
        change[:n, :n] = scale[:, None] * vectors * np.sqrt(np.maximum(values, 0))
        return change

    def margin(change: Array, ratio: float) -> float:
        excess = change.T @ np.tensordot([1.0, ratio][: whole.size], terms, 1) @ change
        excess[:n, :n] -= ratio * np.eye(n)
        return -float(np.linalg.eigvalsh(excess)[-1])

    scale, ratio = np.sqrt(np.diag(strict)), 1.0
    non_strict = basis(0.0)
    if whole.size > 1:  # the supply, and with it P, is in proportion to the second weight
        options = {"xatol": _RATIO_TOLERANCE}
        ratio = minimize_scalar(lambda s: -margin(non_strict, s), bounds=(0, 1), options=options).x
    best = margin(non_strict, ratio)
    for strictness in _STRICTNESS if best > 0 else ():
        if margin(change := basis(strictness), ratio) > best / 2:
            # P spans too many decades to be checked, so it comes in the state where it is ratio·I.
            weights, factor = np.array([1.0, ratio][: whole.size]), np.linalg.inv(change[:n, :n])
            return Candidate(best, weights, [ratio * np.eye(n)], coordinates=factor)
    return Candidate(min(best, 0.0) / (1 + abs(best)))
