"""Which poles of different entries are copies of one another, up to rounding."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from flint import acb, acb_poly
from scipy.sparse.csgraph import connected_components

from ..._support.arguments import Array
from ..rounding import ROUNDING, nearest
from .ratios import Ratio, boundary_points, rounded, side

#: A difference of up to this many rounding errors may be rounding or not, and so leaves a doubt.
DOUBT_FACTOR = 1e4
#: The most relative change in a response from merging a stable pole, whose copies could stay.
OPTIONAL_CHANGE = 1e-8
#: The most relative change from merging a pole that is not stable, whose copies bar any proof.
NEEDED_CHANGE = 1e-4


def coefficient_errors(exact: Any, speed: float) -> Array:
    """Return how far rounding may have moved each coefficient, the highest power first.

    Where control.tf should give a root at zero, it leaves trailing coefficients that are all error.
    They are told by how small they are for the size of the next root, or `speed` if there is none.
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
    log_error = np.log(np.polyval(errors, np.abs(entry.locations)))[:, None]
    distances = np.sort(np.abs(entry.locations[:, None] - entry.locations), axis=1)
    # The nearest k poles may move as one pole of multiplicity k.
    others = np.cumsum(np.log(np.c_[np.ones(len(distances)), distances[:, :0:-1]]), axis=1)[:, ::-1]
    radii = np.exp((log_error - others) / np.arange(1, len(distances) + 1))
    return np.asarray(np.fmin.reduce(radii, axis=1))


@dataclass(eq=False)
class Copy:
    """The poles that one entry has in a cluster."""

    entry: Ratio
    indices: list[int]
    #: The distance to the entry's other poles, at most |centre| unless that is near zero.
    gap: float
    #: The relative error in the response, at the distance `gap`, from rounding the denominator.
    error: float

    @cached_property
    def centre(self) -> Any:
        return sum(self.entry.poles[i] for i in self.indices) / len(self.indices)

    def change(self, pole: complex, distance: float) -> float:
        """Bound the relative change, at this distance, from moving these poles to `pole`."""
        offsets = [(self.entry.poles[i] - acb(pole)) / distance for i in self.indices]
        return sum(abs(complex(c)) for c in acb_poly.from_roots(offsets).coeffs()[:-1])


@dataclass(eq=False)
class Cluster:
    """Poles of several entries that are equal up to rounding. Their conjugates are implied."""

    copies: list[Copy]
    #: Whether some of them are not stable, or are on the boundary up to rounding.
    critical: bool
    #: The one pole that they all are, if rounding explains that and it changes little.
    pole: complex | None = None
    #: Whether the copies had to be moved onto the boundary to agree.
    on_boundary: bool = False

    @property
    def gap(self) -> float:
        return min(copy.gap for copy in self.copies)


def find_clusters(
    entries: Sequence[Ratio], discrete: bool
) -> tuple[list[Cluster], list[tuple[complex, Cluster | None]]]:
    """Return the shared poles, and the critical poles that might have a copy.

    Each of the latter comes with its cluster if that holds all its possible copies, or else None.
    """
    owners = np.repeat(np.arange(len(entries)), [entry.order for entry in entries])
    indices = np.concatenate([np.arange(entry.order) for entry in entries])
    poles = np.concatenate([entry.locations for entry in entries])
    speed = float(np.abs(poles).max()) or 1.0
    errors = [coefficient_errors(entry.den, 0.0) for entry in entries]
    near = np.concatenate(list(map(_radii, entries, errors)))
    far = np.concatenate(list(map(_radii, entries, (DOUBT_FACTOR * each for each in errors))))
    touching = np.abs(poles - boundary_points(poles, discrete)) <= near
    critical = touching | [side(p, discrete) >= 0 for entry in entries for p in entry.poles]
    distances = np.abs(poles[:, None] - poles)
    count, labels = connected_components(distances <= near[:, None] + near, directed=False)
    clusters: dict[int, Cluster] = {}
    for label in range(count):
        members = np.flatnonzero(labels == label)
        if len(set(owners[members])) > 1 and poles[members].imag.max() >= 0:
            copies = [
                _copy(entries[k], indices[members[owners[members] == k]], errors[k], speed)
                for k in np.unique(owners[members])
            ]
            real, touches = bool(poles[members].imag.min() <= 0), bool(touching[members].any())
            clusters[label] = Cluster(copies, bool(critical[members].any()))
            _choose_pole(clusters[label], real, touches, discrete)
    # An eigenvalue solver scatters a double pole by the square root of the rounding.
    suspect = distances <= far[:, None] + far + (not discrete) * ROUNDING**0.5 * speed
    doubts = []
    for k in np.flatnonzero(critical & (poles.imag >= 0)):
        alike = suspect[k] & (owners != owners[k]) & (critical | (labels == labels[k]))
        if alike.any():
            settled = (labels[alike] == labels[k]).all()
            doubts.append((complex(poles[k]), clusters.get(labels[k]) if settled else None))
    return list(clusters.values()), doubts


def _copy(entry: Ratio, indices: Array, errors: Array, speed: float) -> Copy:
    centre = entry.locations[indices].mean()
    others = np.abs(np.delete(entry.locations, indices) - centre)
    size = abs(centre) if abs(centre) > ROUNDING**0.25 * speed else speed
    gap = float(others.min()) if len(others) else float(size)
    gap = min(gap, float(size)) if abs(centre) == size else gap
    error = np.polyval(errors, abs(centre) + gap) / others.prod() / gap ** len(indices)
    return Copy(entry, indices.tolist(), gap, float(error))


def _choose_pole(cluster: Cluster, real: bool, touching: bool, discrete: bool) -> None:
    """Set `cluster.pole` to the best determined copy, or else to a point of the boundary."""
    best = min(cluster.copies, key=lambda copy: copy.error * copy.gap)
    centre = acb(best.centre.real) if real else best.centre

    def fits(pole: complex, distance: float | None, most: float) -> bool:
        return all(
            copy.change(pole, copy.gap) <= 2 * copy.error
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
