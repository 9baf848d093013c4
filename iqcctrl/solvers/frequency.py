"""The exchange method: solve for the weights alone, at the frequencies that matter."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from .._support.arguments import Array
from ..lti.minima import local_minima, refine_minima
from .backends import Backend
from .metric import Envelope, adjoint, reach, with_inputs
from .problem import Candidate, Inequality, Problem, slack_units
from .riccati import Riccati, lyapunov_storage
from .sdp import least_eigenvalue, widest_point

# An exchange that has not settled by now is cycling on rounding errors.
_EXCHANGES = 40
# The lowest local minima that are looked at in each exchange.
_MINIMA = 24
# Weights hold if they keep the first share of the SDP's margin everywhere. Frequencies that keep
# less than the second join the SDP.
_HOLDS, _JOINS = 0.2, 0.8
# Added frequencies that are kept for the next problem, however slack.
_KEPT = 12
# Anchors that any inequality gets, and more for a scalar one, whose samples cost only a row each.
_ANCHORS, _SCALAR_ANCHORS = 6, 24
# A grid serves while the rate moves by less than this share of its distance to the poles.
_LEEWAY = 1 / 3
# Shares of the spare margin to keep in reserve, and floors for directions that are hardly reached.
# A low floor suits a nearly lossless inequality, but makes P large.
_RESERVES = ((0.3, 1e-2), (0.3, 1e-4), (0.1, 1e-6), (1e-3, 1e-3), (0.1, 1e-10))


@dataclass(eq=False)
class _Samples:
    """The frequencies of one inequality, carried from one problem of a search to the next."""

    #: Always in the small SDP; they fix its normalisation.
    anchors: Array
    #: In the small SDP because a solution once failed there.
    added: Array = field(default_factory=lambda: np.zeros(0))
    #: Where solutions are screened.
    grid: Array = field(default_factory=lambda: np.zeros(0))
    #: The rate for which the grid was made, and how far the rate may move from it.
    level: float = 0.0
    leeway: float = 0.0

    def add(self, frequencies: Array) -> None:
        if len(frequencies):
            self.added = np.union1d(self.added, frequencies)
            self.grid = np.union1d(self.grid, frequencies)


class _Sampled:
    """An inequality on its samples, with each input scaled to the size of its supply there."""

    def __init__(self, inequality: Inequality, samples: _Samples) -> None:
        self.inequality, self.samples = inequality, samples
        self._grid, self._z = samples.grid, inequality.outputs(samples.grid)
        self._envelope = Envelope(inequality, self._z) if inequality.plant else None
        self._z = self._scaled(self._z)
        self._stacked: Array | None = None

    def _scaled(self, z: Array) -> Array:
        return z * self._envelope.scale(z) if self._envelope else z

    def _outputs(self, frequencies: Array) -> Array:
        if frequencies is self._grid:
            return self._z
        index = np.searchsorted(self._grid[:-1], frequencies)
        z, new = self._z[index], self._grid[index] != frequencies
        if new.any():
            z[new] = self._scaled(self.inequality.outputs(frequencies[new]))
        return z

    def stack(self) -> Array:
        if len(self._grid) != len(self.samples.grid):
            self._grid, self._z = self.samples.grid, self._outputs(self.samples.grid)
        if self._stacked is not self.samples.added:
            chosen = np.concatenate([self.samples.anchors, self.samples.added])
            self._stack = -self.inequality.quadratics(self._outputs(chosen))
            self._stacked = self.samples.added
        return self._stack

    def margins(self, M: Array, frequencies: Array) -> Array:
        z = self._outputs(frequencies)
        if z.shape[2] == 1:
            return -(z[..., 0].conj() * (z[..., 0] @ M)).real.sum(axis=1)
        return np.linalg.eigvalsh(-adjoint(z) @ (M @ z))[:, 0]

    def violations(self, weights: Array, level: float) -> tuple[Array, float]:
        """Return the frequencies to add so as to keep the margin near `level`, and its least."""
        M, grid = self.inequality.form.middle(weights), self.samples.grid
        margins = self.margins(M, grid)
        index = local_minima(margins, _MINIMA)
        found, lowest = grid[index], margins[index]
        # Between samples a minimum dips by less than it rises to its neighbours.
        sides = np.maximum(
            margins[np.maximum(index - 1, 0)], margins[np.minimum(index + 1, len(grid) - 1)]
        )
        if (2 * lowest - sides < _HOLDS * level).any():
            found, lowest = refine_minima(lambda w: self.margins(M, w), grid, margins, _MINIMA)
        return found[lowest < _JOINS * level], float(lowest.min())

    def prune(self, weights: Array) -> None:
        added, keep = self.samples.added, max(_KEPT, len(self.samples.anchors))
        if len(added) > keep:
            margins = self.margins(self.inequality.form.middle(weights), added)
            self.samples.added = added[np.argsort(margins)[:keep]]


class Exchange:
    """Solves a run of problems that differ only in the value claimed."""

    def __init__(self, backend: Backend, critical: Sequence[float] = ()) -> None:
        self._backend, self._critical = backend, np.array(critical)
        self._samples: dict[tuple[int, int], _Samples] = {}

    @property
    def critical(self) -> list[float]:
        """The frequencies that have mattered so far, with which to start another family."""
        main = (samples.added for (index, _), samples in self._samples.items() if index == 0)
        return next(main, self._critical).tolist()

    def _samples_of(self, index: int, inequality: Inequality) -> _Samples:
        contour, key = inequality.contour, (index, inequality.order)
        samples = self._samples.get(key)
        if samples is None or abs(samples.level - contour.level) > samples.leeway:
            grid = contour.grid(inequality.poles)
            if samples is None:
                unknowns = len(np.unique(inequality.form.weight))
                inputs = inequality.direct.shape[1]
                count = _ANCHORS + (
                    _SCALAR_ANCHORS + 2 * unknowns if inputs == 1 else unknowns // inputs
                )
                spread = np.unique(np.linspace(0, len(grid) - 1, count).round().astype(int))
                samples = self._samples[key] = _Samples(grid[spread])
                if index == 0:
                    samples.add(self._critical)
            samples.grid = np.unique(np.r_[grid, samples.anchors, samples.added])
            samples.level, samples.leeway = (
                contour.level,
                _LEEWAY * contour.clearance(inequality.poles),
            )
        return samples

    def solve(self, problem: Problem) -> Candidate:
        """Return weights that satisfy every inequality on a fine grid, which is no proof yet."""
        if not problem.main.direct.shape[1]:  # no input: the poles, which are inside, are all
            return Candidate(1.0, np.zeros(0))
        if not problem.main.size:
            return Candidate(-1.0)
        main = _Sampled(problem.main, self._samples_of(0, problem.main))
        anchors = len(main.samples.anchors)
        influence = np.abs(main.stack()[:anchors]).max(axis=(0, 1, 2), initial=0.0)
        sampled = [main]
        linear = problem.linear * slack_units(problem.linear, influence)[:, None]
        fixed = [linear[:, None, None]]
        for index, side in enumerate(problem.sides, start=1):
            side = side.normalised(influence)
            if side.order:
                sampled.append(_Sampled(side, self._samples_of(index, side)))
            else:
                fixed.append(-side.quadratics(side.realisation()[1][None]))
        for _ in range(_EXCHANGES):
            stacks = [each.stack() for each in sampled]
            point = widest_point(stacks + fixed, self._backend, anchors)
            if point.y is None:
                return Candidate(point.margin, reliable=point.reliable)
            level = min(point.margin, *(least_eigenvalue(s @ point.y) for s in stacks))
            found = [each.violations(point.y, level) for each in sampled]
            holds = min(least for _, least in found) > _HOLDS * level
            for each, (frequencies, _) in zip(sampled, found, strict=True):
                if holds:
                    each.prune(point.y)
                each.samples.add(frequencies)
            if holds:
                return Candidate(point.margin, point.y)
        return Candidate(0.0, reliable=False)

    def storages(
        self, problem: Problem, weights: Array, hasty: bool = False, least: float = 0.0
    ) -> list[Array] | bool:
        """Return each inequality's P, or else whether to solve again. For `least` see `reach`."""
        found, reserves = [], _RESERVES[:1] if hasty else _RESERVES
        for index, inequality in enumerate([problem.main, *problem.sides]):
            try:
                P = (
                    self._storage(index, inequality, weights, reserves, least)
                    if inequality.order
                    else np.zeros((0, 0))
                )
            except np.linalg.LinAlgError:
                return False
            if isinstance(P, bool):
                return P
            found.append(P)
        return found

    def _storage(
        self,
        index: int,
        inequality: Inequality,
        weights: Array,
        reserves: Sequence[tuple[float, float]],
        least: float,
    ) -> Array | bool:
        if not inequality.direct.shape[1]:
            P = lyapunov_storage(inequality)
            return False if P is None else P
        samples, M = self._samples_of(index, inequality), inequality.form.middle(weights)

        def spare(frequencies: Array) -> Array:
            z = inequality.outputs(frequencies)
            return -adjoint(z) @ (M @ z)

        # The largest quadratic form in (state, input) that the inequality can spare on the grid.
        root = adjoint(np.linalg.inv(np.linalg.cholesky(spare(samples.grid))))
        responses = with_inputs(inequality.states(samples.grid)) @ root
        scale, correlation = reach(inequality, responses, least)
        for share, floor in reserves:
            reserve = share * np.linalg.inv(correlation + floor * np.eye(len(scale)))
            riccati = Riccati(inequality, weights, scale, reserve)
            if (P := riccati.storage()) is not None:
                return P
            crossings = riccati.crossings()
            between = np.unique(np.r_[crossings, (crossings[1:] + crossings[:-1]) / 2])
            failing = [not _is_definite(m) for m in spare(between)] if len(between) else []
            if any(failing):
                samples.add(between[failing])
                return True
        return False


def _is_definite(matrix: Array) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True
