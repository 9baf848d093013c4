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
from .systems import abscissa, balanced, closed, ignoring_breakdown, is_stable, norm, response
from .trial import Trial

# States with less than this fraction of the largest Hankel singular value are rounding noise.
_UNRESOLVED = 1e-10
# A margin holds only on a grid, so these fractions of it are tried for a stable weighted loop.
_FRACTIONS = 1.0, 0.98, 0.8, 0.1, 1e-3
# If a truncation is unstable, stability is sought from it and then from this many points nearby.
_RESTARTS = 6
# A search for stability ends at this fraction of the full-order loop's decay rate.
_DECAY = 0.1
# A controller with at most this many entries is cheap to search from random starts as well.
_FEW_ENTRIES = 16
# A small controller gets this many starts, as its stabilising set may be far from the truncation.
_FRESH_STARTS = 20
# The method of Nelder and Mead needs about ten times as many steps as a quasi-Newton one.
_MOST_STEPS = {"BFGS": 100, "Nelder-Mead": 1000}


def _ranked(plant: Matrices, controller: Matrices) -> Matrices:
    """Return the controller with its states in the order of their effect on the closed loop.

    The states balance the controller's part of the closed loop's Gramians. These exist even if the
    controller itself is unstable.
    """
    (a, b, c, d), part = controller, np.s_[len(plant[0]) :]
    A, B, C, _ = closed(plant, controller)
    roots = []
    for dynamics, source in ((A, B @ B.T), (A.T, C.T @ C)):
        eigenvalues, directions = np.linalg.eigh(gramian(dynamics, source, False)[part, part])
        roots.append(directions * np.sqrt(np.abs(eigenvalues)))
    left, hankel, right = np.linalg.svd(roots[1].T @ roots[0])
    kept = hankel > _UNRESOLVED * hankel.max(initial=0.0)
    into = (roots[1] @ left[:, kept] / np.sqrt(hankel[kept])).T
    out = roots[0] @ right[kept].T / np.sqrt(hankel[kept])
    return into @ a @ out, into @ b, c @ out, d


class Truncations:
    """Reductions of a trial's controller, judged by the closed loop that its multipliers weight."""

    def __init__(self, trial: Trial) -> None:
        self._plant, self._controller = trial.plant.system, trial.controller
        self._weighted_at = weighted_plant(trial.plant, trial.scalings)
        self._margin = trial.margin or 1
        for fraction in _FRACTIONS:
            self._weighted = balanced(self._weighted_at(fraction * self._margin))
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
            weighted = balanced(self._weighted_at(self._margin / (1 + loss(order))))
            reduced, weighted_norm = self._reduced(order, weighted)
            if weighted_norm <= 1:
                best, high = reduced, order
            else:
                low = order
        return best

    def at_most(self, order: int, repair: bool) -> Matrices | None:
        """Return a stabilising controller of at most this order; with `repair`, search for one."""
        reduced = self._reduced(order, self._weighted)[0]
        if abscissa(self._plant, reduced) < 0:
            return reduced
        log.info("the controller of order %d is unstable; repair=%s", order, repair)
        return _stabilised(self._plant, self._ranked, reduced) if repair else None

    def _reduced(self, order: int, weighted: Matrices) -> tuple[Matrices, float]:
        """Truncate the last states, or residualise them if that is better; return the norm too."""
        (A, B, C, D), kept, lost = self._ranked, np.s_[:order], np.s_[order:]
        reductions = [truncated := (A[kept, kept], B[kept], C[:, kept], D)]
        with ignoring_breakdown():
            rest = np.linalg.solve(A[lost, lost], np.c_[A[lost, kept], B[lost]])
            residualised = stacked(truncated) - np.r_[A[kept, lost], C[:, lost]] @ rest
            reductions.append(unstacked(residualised, len(truncated[0])))
        scores = [self._score(each, weighted) for each in reductions]
        return reductions[scores.index(min(scores))], min(scores)[0]

    def _score(self, controller: Matrices, weighted: Matrices) -> tuple[float, float]:
        """Return the weighted norm, and the real part of the unweighted loop's rightmost pole.

        Above a norm of 1, the weighted loop can be stable although the plant's is not.
        """
        if (real_part := abscissa(self._plant, controller)) < 0:
            with ignoring_breakdown():
                return norm(closed(weighted, controller)), real_part
        return np.inf, real_part


def _stabilised(plant: Matrices, full_order: Matrices, start: Matrices) -> Matrices | None:
    """Lower the spectral abscissa, first by BFGS, which allows kinks (Burke, Lewis, Overton)."""
    order, rng = len(start[0]), np.random.default_rng(0)
    speeds = np.abs(np.linalg.eigvals(closed(plant, full_order)[0]))
    decay = -_DECAY * abscissa(plant, full_order)
    cost_scale = abs(abscissa(plant, start)) + decay

    def search(centre: Array, sizes: Array, spread: float, method: str) -> Matrices:
        def at(entries: Array) -> Matrices:
            return unstacked(centre + sizes * entries.reshape(sizes.shape), order)

        def cost(entries: Array) -> float:
            return max(abscissa(plant, at(entries)), -decay) / cost_scale

        first = spread * rng.standard_normal(sizes.size)
        return at(minimize(cost, first, method=method, options={"maxiter": _MOST_STEPS[method]}).x)

    state_speeds = np.abs(full_order[0]).max(axis=1)[:order]
    sizes = _entry_sizes(state_speeds, np.abs(response(full_order, speeds)))
    for spread in [0.0, *np.geomspace(0.1, 3, _RESTARTS)]:
        if abscissa(plant, reduced := search(stacked(start), sizes, spread, "BFGS")) < 0:
            return reduced
    if sizes.size > _FEW_ENTRIES:
        return None
    # A small controller may be nothing like the full-order one, so start at a loop gain of about 1.
    controls, sensors = start[3].shape
    u_to_y = np.abs(response(plant, speeds)[:, -sensors:, -controls:]).max(axis=(1, 2))
    gains = np.ones((1, controls, sensors)) / (np.nanmedian(u_to_y) or 1.0)
    sizes = _entry_sizes(np.full(order, np.median(speeds)), gains)
    tries = (search(0 * sizes, sizes, 1.0, "Nelder-Mead") for _ in range(_FRESH_STARTS))
    best = min(tries, key=partial(abscissa, plant))
    return best if abscissa(plant, best) < 0 else None


def _entry_sizes(speeds: Array, gains: Array) -> Array:
    """Return a size for each entry of a controller with these speeds and sampled gains."""
    median = np.median(gains, axis=0)
    return np.sqrt(np.outer(np.r_[speeds, median.max(axis=1)], np.r_[speeds, median.max(axis=0)]))
