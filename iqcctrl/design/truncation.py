"""Controllers of fewer states that do nearly the same in the closed loop."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.optimize import minimize

from .._support.arguments import Array, Matrices
from ..lti.matrices import stacked, unstacked
from ..lti.norms import gramian
from .factoring import weighted_plant
from .systems import balanced, closed, growth, is_stable, norm, response, surviving
from .trial import Trial

# States whose share of the largest Hankel value is below this cannot be told from rounding.
_UNRESOLVED = 1e-10
# A strength is known on a grid, so it may take these shares of it to be true everywhere.
_SHARES = 1.0, 0.98, 0.8, 0.1, 1e-3
# The search for stability starts from the cut controller, then from this many around it. It ends
# when every pole decays at the last share of the rate that the whole controller gave.
_RESTARTS, _DECAY = 6, 0.1
# Failing that, a controller of so few entries gets this many random starts.
_FEW_ENTRIES, _FRESH_STARTS = 16, 20
_MOST_STEPS = {"BFGS": 100, "Nelder-Mead": 1000}


def _ranked(plant: Matrices, controller: Matrices) -> Matrices:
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


class Truncations:
    """The controller of a trial, without its last states."""

    def __init__(self, trial: Trial) -> None:
        self._plant, self._controller = trial.plant.system, trial.controller
        self._at, self._strength = weighted_plant(trial.plant, trial.scalings), trial.strength or 1
        for share in _SHARES:
            self._weighted = balanced(self._at(share * self._strength))
            if is_stable(closed(self._weighted, trial.controller)[0]):
                break
        else:
            raise ArithmeticError("the multipliers do not suit the controller")
        self._ranked = _ranked(self._weighted, trial.controller)

    def shortest(self, loss: Callable[[int], float], least: int = 0) -> Matrices:
        """Return a controller of few states that loses at most `loss(order)` of the strength."""
        best = self._controller
        low, high = least - 1, min(len(self._ranked[0]) + 1, len(best[0]))
        while high > low + 1:
            order = (low + high) // 2
            weighted = balanced(self._at(self._strength / (1 + loss(order))))
            found, level = self._cut(order, weighted)
            if level <= 1:
                best, high = found, order
            else:
                low = order
        return best

    def at_most(self, order: int, repair: bool) -> Matrices | None:
        """Return a stabilising controller of at most this order; with `repair`, search for one."""
        found = self._cut(order, self._weighted)[0]
        if growth(self._plant, found) < 0:
            return found
        return _stabilised(self._plant, self._ranked, found) if repair else None

    def _cut(self, order: int, weighted: Matrices) -> tuple[Matrices, float]:
        """Drop the last states, or hold them at rest if that is better; return the norm too."""
        (A, B, C, D), kept, lost = self._ranked, np.s_[:order], np.s_[order:]
        ways = [dropped := (A[kept, kept], B[kept], C[:, kept], D)]
        with surviving():
            rest = np.linalg.solve(A[lost, lost], np.c_[A[lost, kept], B[lost]])
            held = stacked(dropped) - np.r_[A[kept, lost], C[:, lost]] @ rest
            ways.append(unstacked(held, len(dropped[0])))
        scores = [self._score(way, weighted) for way in ways]
        return ways[scores.index(min(scores))], min(scores)[0]

    def _score(self, controller: Matrices, weighted: Matrices) -> tuple[float, float]:
        """Return the weighted norm, and the growth of the plant's own loop.

        Above a norm of 1, the weighted loop can be stable although the plant's is not.
        """
        if (rate := growth(self._plant, controller)) < 0:
            with surviving():
                return norm(closed(weighted, controller)), rate
        return np.inf, rate


def _stabilised(plant: Matrices, whole: Matrices, start: Matrices) -> Matrices | None:
    """Push the rightmost pole left by BFGS, which copes with its kinks (Burke, Lewis, Overton)."""
    order, rng = len(start[0]), np.random.default_rng(0)
    speeds = np.abs(np.linalg.eigvals(closed(plant, whole)[0]))
    wanted = -_DECAY * growth(plant, whole)
    unit = abs(growth(plant, start)) + wanted

    def search(centre: Array, sizes: Array, spread: float, method: str) -> Matrices:
        def at(entries: Array) -> Matrices:
            return unstacked(centre + sizes * entries.reshape(sizes.shape), order)

        first = spread * rng.standard_normal(sizes.size)
        steps = {"maxiter": _MOST_STEPS[method]}
        found = minimize(
            lambda x: max(growth(plant, at(x)), -wanted) / unit,
            first,
            method=method,
            options=steps,
        )
        return at(found.x)

    sizes = _sizes(np.abs(whole[0]).max(axis=1)[:order], np.abs(response(whole, speeds)))
    for spread in [0.0, *np.geomspace(0.1, 3, _RESTARTS)]:
        if growth(plant, found := search(stacked(start), sizes, spread, "BFGS")) < 0:
            return found
    if sizes.size > _FEW_ENTRIES:
        return None
    # A small controller may be nothing like the whole one, so start at a loop gain of about 1.
    controls, sensors = start[3].shape
    around = np.abs(response(plant, speeds)[:, -sensors:, -controls:]).max(axis=(1, 2))
    gains = np.ones((1, controls, sensors)) / (np.nanmedian(around) or 1.0)
    sizes = _sizes(np.full(order, np.median(speeds)), gains)
    tries = (search(0 * sizes, sizes, 1.0, "Nelder-Mead") for _ in range(_FRESH_STARTS))
    best = min(tries, key=partial(growth, plant))
    return best if growth(plant, best) < 0 else None


def _sizes(speeds: Array, gains: Array) -> Array:
    """Return a size for each entry of a controller with these speeds and sampled gains."""
    usual = np.median(gains, axis=0)
    return np.sqrt(np.outer(np.r_[speeds, usual.max(axis=1)], np.r_[speeds, usual.max(axis=0)]))
