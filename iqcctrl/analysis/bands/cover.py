"""Covering the frequency axis with bands: solve in the middle of a gap, and see how far that holds.

A place is a position on the axis, counted in cells of a grid that is fine near lightly damped
poles. The slack is the matrix that the frequency-domain inequality requires to be positive. A delay
is bounded by a chord of the unit circle, which is valid only up to some frequency.
"""

import heapq
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..._support.arguments import Array
from ...solvers.metric import adjoint
from .scalings import BandProblem, LocalScaling

# A band ends where this fraction of the slack at its centre is left, as a reserve for the check.
_LEFT = 0.1
# A band may be much narrower than a cell, so it is first probed at these fractions of one.
_NEAR = 8.0 ** np.arange(-5, 0)
# Further out it is probed at this many places at a time, which costs little more than one.
_BATCH = 6
# This many probes then narrow down its end.
_REFINING = 4
# A delay's chord is made to hold at most this many cells ahead; a longer one is too conservative.
_LONGEST_CHORD = 8.0
# A chord this short is as good as exact, and decides whether a frequency can be covered at all.
_SHORTEST_CHORD = 1e-5
# A failed chord is shortened by this factor. The first is at most this times a near band's width.
_SHORTER = 4

#: An interval of places on the axis.
Gap = tuple[float, float]


class Axis:
    """Frequencies by their place along a grid; an infinite last cell is linear in 1/ω."""

    def __init__(self, grid: Array) -> None:
        self._grid = grid if len(grid) > 2 else np.array([0, 1, grid[-1]])
        self.end = float(len(self._grid) - 1)

    def frequencies(self, places: Array) -> Array:
        grid = self._grid
        if math.isfinite(grid[-1]):
            return np.interp(places, range(len(grid)), grid)
        inner = np.interp(places, range(len(grid) - 1), grid[:-1])
        return np.where(places > self.end - 1, grid[-2] / (self.end - places), inner)

    def frequency(self, place: float) -> float:
        return float(self.frequencies(np.array([min(place, self.end)]))[0])

    def place(self, frequency: float) -> float:
        grid = self._grid
        if math.isinf(grid[-1]) and frequency > grid[-2]:
            return float(self.end - grid[-2] / frequency)
        known = grid[np.isfinite(grid)]
        return float(np.interp(frequency, known, range(len(known))))


@dataclass(frozen=True, eq=False)
class Patch:
    """Scalings found at `centre`. With a positive margin, they seem to hold from low to high."""

    low: float
    high: float
    centre: float
    scaling: LocalScaling

    def spans(self, place: float) -> bool:
        return self.low <= place <= self.high


@dataclass(eq=False)
class Cover:
    """The bands of one problem, as they are being laid."""

    problem: BandProblem
    axis: Axis
    shared: Array
    #: Places that are always probed, since a check has failed there.
    dips: Sequence[float] = ()
    patches: list[Patch] = field(default_factory=list)

    def valid_up_to(self, place: float, cells: float = _SHORTEST_CHORD) -> float:
        """Return the frequency up to which the form at `place` has to hold."""
        return self.axis.frequency(place + cells if self.problem.has_delay else self.axis.end)

    def solve(self, place: float, wanted: float) -> LocalScaling:
        """Return scalings at `place`, with a chord that holds `wanted` cells ahead if it can."""
        frequency, shortest = self.axis.frequency(place), None
        nearest = min(self.patches, key=lambda patch: abs(patch.centre - place), default=None)
        cells = min(wanted * (1 + _SHORTEST_CHORD), _LONGEST_CHORD)
        if nearest and abs(nearest.centre - place) < 1:
            cells = min(cells, _SHORTER * (nearest.high - nearest.low))
        shortest_top = self.valid_up_to(place)
        while (valid_up_to := self.valid_up_to(place, cells)) > shortest_top:
            if (scaling := self.problem.solve(frequency, valid_up_to, self.shared)).margin > 0:
                return scaling
            shortest = shortest or self.problem.solve(frequency, shortest_top, self.shared)
            if shortest.margin <= 0:
                break
            cells /= _SHORTER
        return shortest or self.problem.solve(frequency, shortest_top, self.shared)

    def keep(self, patches: Iterable[Patch]) -> None:
        """Take over those bands of an earlier problem that hold for this one too."""
        for patch in patches:
            if len(patch.scaling.weights) == self.problem.form(patch.scaling.valid_up_to).size:
                places = np.r_[self._probes(patch.low, patch.high), patch.low]
                holds = self._slack_test(patch.scaling, patch.centre)
                if holds and holds(places, _LEFT / 2).all():
                    self.patches.append(patch)

    def fill(
        self,
        wanted: Sequence[Gap],
        seeds: Sequence[float] = (),
        skip: float = 0.0,
        least: float = 0.0,
    ) -> Iterator[Patch]:
        """Lay bands over `wanted`, first at the `seeds`, and yield each attempt.

        An attempt that is infeasible, or narrower than both `least` cells and its gap, is not laid.
        It is yielded with a margin of at most 0, and `skip` cells on either side are left open.
        """
        gaps = [(low - high, low, high) for low, high in without(wanted, self.patches)]
        seeds = list(seeds)
        heapq.heapify(gaps)  # Entries are (-width, low, high), so the widest gap comes first.
        while gaps:
            place = seeds.pop(0) if seeds else (gaps[0][1] + gaps[0][2]) / 2
            gap = next((gap for gap in gaps if gap[1] <= place <= gap[2]), None)
            if gap is None:
                continue
            gaps.remove(gap)
            _, low, high = gap
            scaling = self.solve(place, high - place)
            patch = self._widest(scaling, place, (low, high)) if scaling.margin > 0 else None
            width = patch.high - patch.low if patch else 0
            if patch and width > 0 and width >= min(least, high - low):
                self.patches.append(patch)
            else:
                failed = replace(scaling, margin=min(scaling.margin, 0))
                patch = Patch(max(low, place - skip), min(high, place + skip), place, failed)
            gaps += [(a - b, a, b) for a, b in ((low, patch.low), (patch.high, high)) if a < b]
            heapq.heapify(gaps)
            yield patch

    def _slack_test(self, scaling: LocalScaling, centre: float) -> Callable[..., Array] | None:
        """Return a test of whether a fraction of the slack at `centre` is left at other places."""
        slack = self.problem.slack(scaling, self.shared)
        try:
            root = np.linalg.cholesky(slack(self.axis.frequencies(np.array([centre]))))
        except np.linalg.LinAlgError:
            return None
        inverse_root = np.linalg.inv(root)

        def holds(places: Array, fraction: float = _LEFT) -> Array:
            relative = inverse_root @ slack(self.axis.frequencies(places)) @ adjoint(inverse_root)
            return np.linalg.eigvalsh(relative)[:, 0] > fraction

        return holds

    def _probes(self, start: float, end: float) -> Array:
        """Return the half cells, dips and midpoint after `start`, in order, and then `end`."""
        low, high = sorted((start, end))
        inner = np.r_[np.arange(math.ceil(2 * low), 2 * high) / 2, self.dips, (low + high) / 2]
        inner = np.unique(inner[(low < inner) & (inner < high)])
        return np.r_[inner if start < end else inner[::-1], end]

    def _widest(self, scaling: LocalScaling, centre: float, gap: Gap) -> Patch | None:
        """Return the band around `centre`, within `gap`, on which the probes find enough slack."""
        if (holds := self._slack_test(scaling, centre)) is None:
            return None
        last = self.axis.place(scaling.valid_up_to)
        while self.axis.frequency(last) > scaling.valid_up_to:
            last = math.nextafter(last, 0)
        ends = []
        for limit in (gap[0], min(gap[1], last)):
            sign, places = math.copysign(1, limit - centre), self._probes(centre, limit)
            near = centre + sign * _NEAR[abs(places[0] - centre) > _NEAR]
            good, bad = centre, None
            probes = np.r_[near, places]
            for batch in np.split(probes, range(len(near) + 1, len(probes), _BATCH)):
                passed = np.logical_and.accumulate(holds(batch))
                good = batch[passed][-1] if passed.any() else good
                if not passed.all():
                    bad = batch[~passed][0]
                    break
            if bad is not None:
                far = abs(bad - centre)
                reached = abs(good - centre) or far / _BATCH**2
                steps = np.geomspace(reached, far, _REFINING + 2)[1:-1]
                passed = np.logical_and.accumulate(holds(centre + sign * steps))
                good = centre + sign * steps[passed][-1] if passed.any() else good
            ends.append(float(good))
        return Patch(ends[0], ends[1], centre, scaling)


def without(wanted: Sequence[Gap], patches: Iterable[Patch]) -> list[Gap]:
    """Return the parts of `wanted` that no patch spans."""
    gaps = list(wanted)
    for patch in patches:
        parts = (((a, min(b, patch.low)), (max(a, patch.high), b)) for a, b in gaps)
        gaps = [(a, b) for pair in parts for a, b in pair if a < b]
    return gaps
