"""Noise and peaks of a loop with no uncertainty, where P comes from Lyapunov equations."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from .._support.arguments import Array
from ..lti.norms import gramian
from .problem import Candidate, Problem

# A state that is uncontrollable or unobservable counts as this fraction of the largest.
_FLOOR = 1e-6
# Fractions of a Gramian by which it is widened, in turn, until half of the margin is left.
_RESERVES = 0.1 ** np.arange(1, 15)
# The second weight is found this closely, and stays this far below the first.
_ACCURACY = 1e-7


def applies(problem: Problem) -> bool:
    """Whether the only unknowns are P, and perhaps the ratio of two weights."""
    main = problem.main
    if problem.constraints or problem.sides or problem.equalities is not None:
        return False
    if not main.order or not main.contour.encloses(main.poles):
        return False
    if problem.noise:
        return main.size == 1 and not main.direct.shape[1] and not problem.below_storage
    if main.size > 2 or len(main.form.A) or len(problem.below_storage) != 1:
        return False
    supply = _supply(problem, np.ones(main.size))
    on_inputs = not supply[: main.order].any()
    return on_inputs and bool((np.diag(supply)[main.order :] < 0).all())


def _supply(problem: Problem, weights: Array) -> Array:
    CD = problem.whole.realisation()[1]
    return CD.T @ problem.whole.form.middle(weights) @ CD


def _gramians(A: Array, source: Array, discrete: bool) -> tuple[Array, Array]:
    """Return the Gramian of `source`, and one of about its size that is strict in every state."""
    W = gramian(A, source, discrete)
    sizes = np.maximum(np.diag(W), _FLOOR * np.diag(W).max() or 1.0)
    moving = np.abs(A - discrete * np.eye(len(A)))
    strict = gramian(A, np.diag(sizes * (moving.max(axis=0) + moving.max(axis=1))), discrete)
    return W, strict / (np.diag(strict) / sizes).max()


def solve(problem: Problem) -> Candidate:
    """Return a P that spends half of the claim's margin on making the inequality strict."""
    whole, contour = problem.whole, problem.whole.contour
    AB, n = whole.realisation()[0], whole.order
    AB = AB / contour.level if contour.discrete else AB + contour.level * np.eye(*AB.shape)
    A, B, supply = AB[:, :n], AB[:, n:], _supply(problem, np.ones(whole.size))
    try:
        if problem.noise is None:
            return _peak(problem, A, B, -supply[n:, n:])
        P, strict = _gramians(A.T, supply[:n, :n], contour.discrete)
    except np.linalg.LinAlgError:
        return Candidate(-1.0, reliable=False)
    slack = problem.noise.level - np.trace(B.T @ P @ B + supply[n:, n:] * contour.discrete)
    if not slack > 0:
        return Candidate(slack / (problem.noise.level - slack))
    cost = np.trace(B.T @ strict @ B)
    reserve = slack / 2 / cost if cost > slack / 2 else 1.0
    return Candidate(slack / problem.noise.level, np.ones(1), [P + reserve * strict])


def _peak(problem: Problem, A: Array, B: Array, cost: Array) -> Candidate:
    """The largest P is the inverse of the controllability Gramian."""
    whole, n = problem.whole, len(A)
    discrete, level = whole.contour.discrete, whole.contour.level
    W, strict = _gramians(A, B @ np.linalg.solve(cost, B.T), discrete)
    units = level**2 if discrete else 1.0
    bounded = replace(whole, form=problem.below_storage[0])
    CD = whole.realisation()[1]
    read = np.flatnonzero((np.arange(CD.shape[1]) < n) | CD[bounded.form.row].any(axis=0))
    terms = np.array([CD.T @ bounded.form.middle(unit) @ CD for unit in np.eye(whole.size)])
    terms = terms[:, read][:, :, read]
    sizes = np.abs(np.einsum("kii->ki", terms)).max(axis=0)

    def basis(reserve: float) -> Array:
        values, vectors = np.linalg.eigh((W + reserve * strict) * units / scale / scale[:, None])
        change = np.diag(1 / np.sqrt(np.where(sizes > 0, sizes, 1)))
        change[:n, :n] = scale[:, None] * vectors * np.sqrt(np.maximum(values, 0))
        return change

    def margin(change: Array, ratio: float) -> float:
        form = change.T @ np.tensordot([1.0, ratio][: whole.size], terms, 1) @ change
        form[:n, :n] -= ratio * np.eye(n)
        return -float(np.linalg.eigvalsh(form)[-1])

    scale, ratio = np.sqrt(np.diag(strict)), 1.0
    exact = basis(0.0)
    if whole.size > 1:  # the supply, and with it P, is in proportion to the second weight
        options = {"xatol": _ACCURACY}
        ratio = minimize_scalar(lambda s: -margin(exact, s), bounds=(0, 1), options=options).x
    best = margin(exact, ratio)
    for reserve in _RESERVES if best > 0 else ():
        if margin(change := basis(reserve), ratio) > best / 2:
            # P spans too many decades to be checked as it is, so its factor is the coordinates.
            weights, factor = np.array([1.0, ratio][: whole.size]), np.linalg.inv(change[:n, :n])
            return Candidate(best, weights, [ratio * np.eye(n)], coordinates=factor)
    return Candidate(min(best, 0.0) / (1 + abs(best)))
