"""Which poles of different entries are copies of one another, up to rounding."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from flint import acb, acb_poly
from scipy.sparse.csgraph import connected_components

from ..._support.arguments import Array
from ..rounding import ROUNDING, nearest
from .ratios import Ratio, boundary_points, rounded, side

#: Up to this many times more is too much to put down to rounding, but too little to rule it out.
GREY = 1e4
#: The most that merging may change a response, even where rounding explains more. Copies of a
#: stable pole can stay at no cost to a proof, so for them it is small.
OPTIONAL_CHANGE = 1e-8
#: Copies of any other pole have to go, so for them it is the default `tol`.
NEEDED_CHANGE = 1e-4


def errors(exact: Any, speed: float) -> Array:
    """Return how far rounding may have moved each coefficient, the highest power first.

    Where control.tf should give a root at zero, it leaves trailing coefficients that are rounding
    through and through. They are known by their size next to the following root, or to `speed`.
    """
    sizes = np.abs([nearest(c) for c in exact.coeffs()])
    bounds = ROUNDING * sizes
    for k in np.flatnonzero(sizes)[1:5]:
        above = np.flatnonzero(sizes[k + 1 :]) + 1
        scale = ((sizes[k] / sizes[k + above]) ** (1 / above)).min() if len(above) else speed
        if (sizes[:k] <= bounds[k] * scale ** np.arange(k, 0, -1)).all():
            bounds[:k] = 4 * sizes[:k] + bounds[k] * scale ** np.arange(k, 0, -1)
    return bounds[::-1]


def _radii(entry: Ratio, errors: Array) -> Array:
    """Return roughly how far these errors in the denominator can move each pole."""
    slack = np.log(np.polyval(errors, np.abs(entry.points)))[:, None]
    apart = np.sort(np.abs(entry.points[:, None] - entry.points), axis=1)
    # The nearest k poles may move as one pole of multiplicity k.
    others = np.cumsum(np.log(np.c_[np.ones(len(apart)), apart[:, :0:-1]]), axis=1)[:, ::-1]
    radii = np.exp((slack - others) / np.arange(1, len(apart) + 1))
    return np.asarray(np.fmin.reduce(radii, axis=1))


@dataclass(eq=False)
class Copy:
    """The poles that one entry has in a cluster."""

    entry: Ratio
    indices: list[int]
    #: The distance to the entry's other poles, which is the scale on which it is compared.
    gap: float
    #: The relative change at that distance that rounding the denominator explains.
    slack: float

    @cached_property
    def centre(self) -> Any:
        return sum(self.entry.poles[i] for i in self.indices) / len(self.indices)

    def change(self, pole: complex, distance: float) -> float:
        """Bound the relative change, at this distance, from moving these poles to `pole`."""
        offsets = [(self.entry.poles[i] - acb(pole)) / distance for i in self.indices]
        return sum(abs(complex(c)) for c in acb_poly.from_roots(offsets).coeffs()[:-1])


@dataclass(eq=False)
class Cluster:
    """Poles of several entries that rounding cannot tell apart; of a pair, the upper ones."""

    copies: list[Copy]
    #: Whether some of them are not stable, or as good as on the boundary.
    critical: bool
    #: The one pole that they all are, if rounding explains that and it changes little.
    pole: complex | None = None
    #: Whether the copies had to be moved onto the boundary to agree.
    on_boundary: bool = False
    entries: set[Ratio] = field(init=False)

    def __post_init__(self) -> None:
        self.entries = {copy.entry for copy in self.copies}


def find_clusters(
    entries: Sequence[Ratio], discrete: bool
) -> tuple[list[Cluster], list[tuple[complex, Cluster | None]]]:
    """Return the shared poles, and the critical poles that might have a copy.

    Each of the latter comes with its cluster if merging that would settle the matter.
    """
    owners = np.repeat(np.arange(len(entries)), [entry.order for entry in entries])
    indices = np.concatenate([np.arange(entry.order) for entry in entries])
    points = np.concatenate([entry.points for entry in entries])
    speed = float(np.abs(points).max()) or 1.0
    slacks = [errors(entry.den, 0.0) for entry in entries]
    near, far = (
        np.concatenate([_radii(e, factor * s) for e, s in zip(entries, slacks, strict=True)])
        for factor in (1, GREY)
    )
    touching = np.abs(points - boundary_points(points, discrete)) <= near
    critical = touching | [side(p, discrete) >= 0 for entry in entries for p in entry.poles]
    apart = np.abs(points[:, None] - points)
    count, labels = connected_components(apart <= near[:, None] + near, directed=False)
    clusters: dict[int, Cluster] = {}
    for label in range(count):
        members = np.flatnonzero(labels == label)
        if len(set(owners[members])) > 1 and points[members].imag.max() >= 0:
            copies = [
                _copy(entries[k], indices[members[owners[members] == k]], slacks[k], speed)
                for k in np.unique(owners[members])
            ]
            real, edge = bool(points[members].imag.min() <= 0), bool(touching[members].any())
            clusters[label] = Cluster(copies, bool(critical[members].any()))
            _settle(clusters[label], real, edge, discrete)
    # An eigenvalue solver scatters a double pole by the square root of the rounding.
    suspect = apart <= far[:, None] + far + (not discrete) * ROUNDING**0.5 * speed
    doubts = []
    for k in np.flatnonzero(critical & (points.imag >= 0)):
        twins = suspect[k] & (owners != owners[k]) & (critical | (labels == labels[k]))
        if twins.any():
            settled = (labels[twins] == labels[k]).all()
            doubts.append((complex(points[k]), clusters.get(labels[k]) if settled else None))
    return list(clusters.values()), doubts


def _copy(entry: Ratio, indices: Array, errors: Array, speed: float) -> Copy:
    centre = entry.points[indices].mean()
    others = np.abs(np.delete(entry.points, indices) - centre)
    size = abs(centre) if abs(centre) > ROUNDING**0.25 * speed else speed
    gap = float(others.min()) if len(others) else float(size)
    gap = min(gap, float(size)) if abs(centre) == size else gap
    slack = np.polyval(errors, abs(centre) + gap) / others.prod() / gap ** len(indices)
    return Copy(entry, indices.tolist(), gap, float(slack))


def _settle(cluster: Cluster, real: bool, touching: bool, discrete: bool) -> None:
    """Choose the pole: the best determined copy, or else the boundary if they all may be on it."""
    best = min(cluster.copies, key=lambda copy: copy.slack * copy.gap)
    centre = acb(best.centre.real) if real else best.centre

    def fits(pole: complex, distance: float | None, most: float) -> bool:
        return all(
            copy.change(pole, copy.gap) <= 2 * copy.slack
            and copy.change(pole, distance or copy.gap) <= most
            for copy in cluster.copies
        )

    pole = rounded(centre, discrete)
    distance = float(abs(pole - boundary_points(np.array(pole), discrete)))
    most = NEEDED_CHANGE if cluster.critical and not touching else OPTIONAL_CHANGE
    if distance and fits(pole, distance, most):
        cluster.pole = pole
    elif touching and (pole or not discrete):
        edge = rounded(centre / abs(centre) if discrete else acb(0, centre.imag), discrete)
        if fits(edge, None, NEEDED_CHANGE):
            cluster.pole, cluster.on_boundary = edge, True
