"""The exchange method for semi-infinite programs, on the frequency-domain inequality.

A small SDP in the weights alone holds the inequality at a few frequencies. Its solution is screened
on a fine grid, the worst frequencies join the SDP, and so on (Hettich and Kortanek, 1993). P then
comes from a Riccati equation, so the cost grows only with the cube of the number of states.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum

import numpy as np

from .._support.arguments import Array
from .._support.progress import log
from ..lti.minima import local_minima, refine_minima
from .backends import Backend
from .metric import Envelope, adjoint, variable_scales, with_inputs
from .problem import Candidate, Inequality, Problem, slack_units
from .riccati import Riccati, lyapunov_storage
from .sdp import least_eigenvalue, most_feasible_point

# An exchange that has not settled by now is cycling on rounding errors.
_EXCHANGES = 40
# Each exchange looks at this many of the lowest local minima, so that few exchanges are needed.
_MINIMA = 24
# The weights hold if they keep this fraction of the SDP's margin at every frequency.
_HOLDS = 0.2
# A frequency that keeps less than this fraction joins the SDP, before it can fail.
_JOINS = 0.8
# This many added frequencies are kept for the next problem, which mostly binds at the same ones.
_KEPT = 12
# Every inequality is held at this many fixed frequencies, which keep the first SDP bounded.
_ANCHORS = 6
# A scalar inequality gets this many more, since each costs it only a row.
_SCALAR_ANCHORS = 24
# A grid serves while the rate moves by less than this fraction of its distance to the poles.
_LEEWAY = 1 / 3
# To make the LMI strict, the Riccati equation is given a fraction of the slack, with a floor on the
# size of nearly uncontrollable states. These pairs are tried in turn: a low floor suits a nearly
# lossless inequality, but makes P large.
_RESERVES = ((0.3, 1e-2), (0.3, 1e-4), (0.1, 1e-6), (1e-3, 1e-3), (0.1, 1e-10))


class NoStorage(Enum):
    """Why no P was found."""

    NEW_FREQUENCIES = "the inequality fails between the grid's points, so solve again"
    BREAKDOWN = "the Riccati equation was too ill-conditioned"


@dataclass(eq=False)
class _Frequencies:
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


class _SampledInequality:
    """An inequality on its samples, with each input scaled to the size of its supply there."""

    def __init__(self, inequality: Inequality, samples: _Frequencies) -> None:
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
        self._samples: dict[tuple[int, int], _Frequencies] = {}

    @property
    def critical(self) -> list[float]:
        """The frequencies that have mattered so far, with which to start another family."""
        main = (samples.added for (index, _), samples in self._samples.items() if index == 0)
        return next(main, self._critical).tolist()

    def _samples_of(self, index: int, inequality: Inequality) -> _Frequencies:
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
                samples = self._samples[key] = _Frequencies(grid[spread])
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
        main = _SampledInequality(problem.main, self._samples_of(0, problem.main))
        anchors = len(main.samples.anchors)
        weight_norms = np.abs(main.stack()[:anchors]).max(axis=(0, 1, 2), initial=0.0)
        sampled = [main]
        linear = problem.linear * slack_units(problem.linear, weight_norms)[:, None]
        fixed = [linear[:, None, None]]
        for index, side in enumerate(problem.sides, start=1):
            side = side.normalised(weight_norms)
            if side.order:
                sampled.append(_SampledInequality(side, self._samples_of(index, side)))
            else:
                fixed.append(-side.quadratics(side.realisation()[1][None]))
        for _ in range(_EXCHANGES):
            stacks = [each.stack() for each in sampled]
            point = most_feasible_point(stacks + fixed, self._backend, anchors)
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
        self,
        problem: Problem,
        weights: Array,
        first_trial_only: bool = False,
        least_state_scale: float = 0.0,
    ) -> list[Array] | NoStorage:
        """Return each inequality's P, or why there is none.

        No state counts as smaller than `least_state_scale` times the largest.
        """
        found, reserves = [], _RESERVES[:1] if first_trial_only else _RESERVES
        for index, inequality in enumerate([problem.main, *problem.sides]):
            try:
                P = (
                    self._storage(index, inequality, weights, reserves, least_state_scale)
                    if inequality.order
                    else np.zeros((0, 0))
                )
            except np.linalg.LinAlgError:
                return NoStorage.BREAKDOWN
            if isinstance(P, NoStorage):
                return P
            found.append(P)
        return found

    def _storage(
        self,
        index: int,
        inequality: Inequality,
        weights: Array,
        reserves: Sequence[tuple[float, float]],
        least_state_scale: float,
    ) -> Array | NoStorage:
        if not inequality.direct.shape[1]:
            P = lyapunov_storage(inequality)
            return NoStorage.BREAKDOWN if P is None else P
        samples, M = self._samples_of(index, inequality), inequality.form.middle(weights)

        def slack(frequencies: Array) -> Array:
            z = inequality.outputs(frequencies)
            return -adjoint(z) @ (M @ z)

        # The largest quadratic form in (state, input) that stays below the slack on the grid.
        root = adjoint(np.linalg.inv(np.linalg.cholesky(slack(samples.grid))))
        responses = with_inputs(inequality.states(samples.grid)) @ root
        scale, correlation = variable_scales(inequality, responses, least_state_scale)
        for fraction, floor in reserves:
            reserve = fraction * np.linalg.inv(correlation + floor * np.eye(len(scale)))
            riccati = Riccati(inequality, weights, scale, reserve)
            if (P := riccati.storage()) is not None:
                return P
            log.debug("the Riccati equation failed with the reserve %s", (fraction, floor))
            crossings = riccati.crossings()
            between = np.unique(np.r_[crossings, (crossings[1:] + crossings[:-1]) / 2])
            failing = [not _is_definite(m) for m in slack(between)] if len(between) else []
            if any(failing):
                samples.add(between[failing])
                return NoStorage.NEW_FREQUENCIES
        return NoStorage.BREAKDOWN


def _is_definite(matrix: Array) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True
