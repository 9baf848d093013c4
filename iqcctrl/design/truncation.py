"""Controllers of fewer states that do nearly the same in the closed loop."""

import numpy as np
from scipy.optimize import minimize

from .._support.arguments import Array, Matrices
from ..lti.norms import gramian
from .systems import balanced, closed, norm, response, stacked, surviving, unstacked

# States whose share of the largest Hankel value is below this cannot be told from rounding.
_UNRESOLVED = 1e-10
# The search for stability starts from the cut controller, and then from this many around it. It ends
# when every pole decays at the last share of the rate that the whole controller gave.
_RESTARTS, _MOST_STEPS, _DECAY = 6, 100, 0.1


def ranked(plant: Matrices, controller: Matrices) -> Matrices:
    """Return the controller with its states in the order of their effect on the closed loop.

    They balance the controller's blocks of the closed loop's Gramians, so it may be unstable.
    """
    (a, b, c, d), own = controller, np.s_[len(plant[0]) :]
    A, B, C, _ = closed(plant, controller)
    roots = []
    for dynamics, source in ((A, B @ B.T), (A.T, C.T @ C)):
        sizes, directions = np.linalg.eigh(gramian(dynamics, source, False)[own, own])
        roots.append(directions * np.sqrt(np.abs(sizes)))
    left, hankel, right = np.linalg.svd(roots[1].T @ roots[0])
    kept = hankel > _UNRESOLVED * hankel.max(initial=0.0)
    into = (roots[1] @ left[:, kept] / np.sqrt(hankel[kept])).T
    out = roots[0] @ right[kept].T / np.sqrt(hankel[kept])
    return into @ a @ out, into @ b, c @ out, d


def cut(plant: Matrices, controller: Matrices, order: int) -> tuple[Matrices, float]:
    """Drop the last states, or hold them at rest if that is better; return the loop's norm too."""
    (A, B, C, D), kept, lost = controller, np.s_[:order], np.s_[order:]
    best = A[kept, kept], B[kept], C[:, kept], D
    level = np.inf
    with surviving():
        level = norm(closed(plant, best))
    with surviving():
        rest = np.linalg.solve(A[lost, lost], np.c_[A[lost, kept], B[lost]])
        held = unstacked(stacked(best) - np.r_[A[kept, lost], C[:, lost]] @ rest, len(best[0]))
        if (other := norm(closed(plant, held))) < level:
            return held, other
    return best, level


def shortest(plant: Matrices, controller: Matrices, loss: float, least: int = 0) -> Matrices:
    """Return a controller of few states whose closed loop's norm is larger by at most `loss`."""
    plant = balanced(plant)
    allowed, states = norm(closed(plant, controller)) * (1 + loss), ranked(plant, controller)
    low, high = least - 1, min(len(states[0]) + 1, len(controller[0]))
    while high > low + 1:
        order = (low + high) // 2
        found, level = cut(plant, states, order)
        if level <= allowed:
            controller, high = found, order
        else:
            low = order
    return controller


def at_most(plant: Matrices, controller: Matrices, order: int, repair: bool) -> Matrices | None:
    """Return a stabilising controller of at most this order; with `repair`, search for one."""
    plant = balanced(plant)
    states = ranked(plant, controller)
    found, level = cut(plant, states, order)
    if level < np.inf:
        return found
    return _stabilised(plant, states, found) if repair else None


def _stabilised(plant: Matrices, whole: Matrices, start: Matrices) -> Matrices | None:
    """Push the rightmost pole left by BFGS, which copes with its kinks (Burke, Lewis, Overton)."""
    order, first = len(start[0]), stacked(start)
    speed = np.sqrt(np.abs(whole[0]).max(axis=1)[:order])
    gains = np.abs(response(whole, np.abs(np.linalg.eigvals(closed(plant, whole)[0]))))
    gains = np.median(gains, axis=0)
    sizes = np.outer(
        np.r_[speed, np.sqrt(gains.max(axis=1))], np.r_[speed, np.sqrt(gains.max(axis=0))]
    )

    def growth(controller: Matrices) -> float:
        with surviving():
            return float(np.linalg.eigvals(closed(plant, controller)[0]).real.max())
        return np.inf

    def at(entries: Array) -> Matrices:
        return unstacked(first + sizes * entries.reshape(sizes.shape), order)

    wanted, rng = -_DECAY * growth(whole), np.random.default_rng(0)
    unit = abs(growth(start)) + wanted
    for spread in [0.0, *np.geomspace(0.1, 3, _RESTARTS)]:
        found = minimize(
            lambda entries: max(growth(at(entries)), -wanted) / unit,
            spread * rng.standard_normal(sizes.size),
            method="BFGS",
            options={"maxiter": _MOST_STEPS},
        )
        if found.fun < 0:
            return at(found.x)
    return None
