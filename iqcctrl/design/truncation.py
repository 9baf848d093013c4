"""Controller order reduction by closed-loop balanced truncation (Ceton, Wortelboer and Bosgra)."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.optimize import minimize

from .._support.arguments import Array, Matrices
from .._support.progress import log
from ..lti.matrices import stacked, unstacked
from ..lti.norms import gramian
from .spectral_factor import weighted_plant
from .systems import balanced, closed, growth, ignoring_breakdown, is_stable, norm, response
from .trial import Trial

# States with less than this fraction of the largest Hankel value cannot be told from rounding.
_UNRESOLVED = 1e-10
# A margin is known only on a grid, so these fractions of it are tried until the loop is stable.
_FRACTIONS = 1.0, 0.98, 0.8, 0.1, 1e-3
# If a truncation is unstable, stability is sought from it and then from this many points nearby.
_RESTARTS = 6
# That search ends when every pole decays at this fraction of the rate under the whole controller.
_DECAY = 0.1
# A controller with at most this many entries is cheap to search from random starts as well.
_FEW_ENTRIES = 16
# It gets this many, as its stabilising set may be small and far from the truncation.
_FRESH_STARTS = 20
# The simplex method needs about ten times as many steps as a quasi-Newton one.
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
        self._at, self._strength = weighted_plant(trial.plant, trial.scalings), trial.margin or 1
        for fraction in _FRACTIONS:
            self._weighted = balanced(self._at(fraction * self._strength))
            if is_stable(closed(self._weighted, trial.controller)[0]):
                break
        else:
            raise ArithmeticError("the multipliers do not suit the controller")
        self._ranked = _ranked(self._weighted, trial.controller)

    def shortest(self, loss: Callable[[int], float], least: int = 0) -> Matrices:
        """Return a controller of few states that loses at most `loss(order)` of the margin."""
        best = self._controller
        low, high = least - 1, min(len(self._ranked[0]) + 1, len(best[0]))
        while high > low + 1:
            order = (low + high) // 2
            weighted = balanced(self._at(self._strength / (1 + loss(order))))
            found, level = self._reduced(order, weighted)
            if level <= 1:
                best, high = found, order
            else:
                low = order
        return best

    def at_most(self, order: int, repair: bool) -> Matrices | None:
        """Return a stabilising controller of at most this order; with `repair`, search for one."""
        found = self._reduced(order, self._weighted)[0]
        if growth(self._plant, found) < 0:
            return found
        log.info("the controller of order %d is unstable; repair=%s", order, repair)
        return _stabilised(self._plant, self._ranked, found) if repair else None

    def _reduced(self, order: int, weighted: Matrices) -> tuple[Matrices, float]:
        """Truncate the last states, or residualise them if that is better; return the norm too."""
        (A, B, C, D), kept, lost = self._ranked, np.s_[:order], np.s_[order:]
        reductions = [dropped := (A[kept, kept], B[kept], C[:, kept], D)]
        with ignoring_breakdown():
            rest = np.linalg.solve(A[lost, lost], np.c_[A[lost, kept], B[lost]])
            residualised = stacked(dropped) - np.r_[A[kept, lost], C[:, lost]] @ rest
            reductions.append(unstacked(residualised, len(dropped[0])))
        scores = [self._score(each, weighted) for each in reductions]
        return reductions[scores.index(min(scores))], min(scores)[0]

    def _score(self, controller: Matrices, weighted: Matrices) -> tuple[float, float]:
        """Return the weighted norm, and the growth of the plant's own loop.

        Above a norm of 1, the weighted loop can be stable although the plant's is not.
        """
        if (rate := growth(self._plant, controller)) < 0:
            with ignoring_breakdown():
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
