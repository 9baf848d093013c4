"""A realisation against the user's own polynomials, all along the stability boundary."""

from collections.abc import Sequence

import numpy as np
from flint import acb, acb_poly

from ..._support.arguments import Array
from ..notes import PoleErrorBound
from ..rounding import ROUNDING, nearest
from .copies import NEEDED_CHANGE, OPTIONAL_CHANGE, Cluster
from .forms import Subsystem
from .ratios import Ratio, boundary_points

#: Where an entry rolls off or has a zero, it is a difference of far larger terms. There it may be
#: wrong by this fraction of those terms, which covers the rounding of a few dozen of them.
_TERM_RTOL = 64 * ROUNDING
#: That allowance for large terms is capped at this fraction of the entry's peak.
_PEAK_RTOL = 1e-9
#: `agrees` skips the points within this fraction of `Cluster.gap` from a pole merged on the
#: boundary, where rounding changes everything. `pole_error_bounds` looks at those.
_CLEARANCE = 0.3
#: The response is smooth on the scale of the distance to the poles, so this many points serve.
_PER_DECADE = 5
#: `pole_error_bounds` approaches a pole at these fractions of the skipped distance.
_INWARD = 3.0 ** -np.arange(40)
#: A pole's error bound is the distance within which the relative error exceeds this.
_MOST_ERROR = 10 * NEEDED_CHANGE


def agrees(
    parts: Sequence[Subsystem], entries: Sequence[Ratio], merged: Sequence[Cluster], discrete: bool
) -> bool:
    """Say whether parts and feedthrough add up to `entries`, and to zero in every other entry."""
    poles = np.concatenate([entry.locations for entry in entries])
    points = _grid(np.unique(poles[poles.imag >= 0]), discrete)
    realised = _responses(parts, points)
    # Merging a pole that is not stable may use what rounding explains, up to a cap.
    slack = sum(max(c.error for c in cluster.copies) for cluster in merged if cluster.critical)
    slack = min(slack / _CLEARANCE**2, NEEDED_CHANGE)
    clear = np.ones(len(points), dtype=bool)
    for cluster in merged:
        if cluster.on_boundary:
            clear &= np.abs(points - cluster.pole) >= _CLEARANCE * cluster.gap
    for entry in entries:
        exact = _exact_response(entry, points)
        value, size = realised.pop((entry.row, entry.column), np.zeros((2, len(points))))
        direct = nearest(entry.feedthrough)
        # A pole in floats is off by up to an ulp, which shows if it is next to the boundary.
        ulps = np.spacing(np.abs(entry.locations)) / np.abs(points[:, None] - entry.locations)
        rtol = OPTIONAL_CHANGE + slack + 4 * ulps.sum(axis=1)
        atol = (_TERM_RTOL + slack) * (size.real + abs(direct))
        atol = np.minimum(atol, _PEAK_RTOL * np.abs(exact[clear]).max(initial=0))
        allowed = rtol * np.abs(exact) + atol
        if not (np.abs(value + direct - exact) <= allowed)[clear].all():
            return False
    return all((np.abs(x) <= _TERM_RTOL * size.real).all() for x, size in realised.values())


def pole_error_bounds(
    parts: Sequence[Subsystem], entries: Sequence[Ratio], merged: Sequence[Cluster], discrete: bool
) -> list[PoleErrorBound]:
    """Follow the comparison in towards each pole merged on the boundary, until it fails."""
    notes = []
    for cluster in (cluster for cluster in merged if cluster.on_boundary):
        assert cluster.pole is not None
        pole, distances = cluster.pole, _CLEARANCE * cluster.gap * _INWARD
        distances = distances[distances > ROUNDING * abs(pole) / _MOST_ERROR]
        points = pole * np.exp(1j * distances) if discrete else pole + 1j * distances
        realised, wrong = _responses(parts, points), np.zeros(len(points), dtype=bool)
        for entry in entries:
            exact, direct = _exact_response(entry, points), nearest(entry.feedthrough)
            value, size = realised.get((entry.row, entry.column), np.zeros((2, len(points))))
            allowed = _MOST_ERROR * np.abs(exact) + _TERM_RTOL * size.real
            wrong |= np.abs(value + direct - exact) > allowed
        if wrong.any():
            radius = float(distances[wrong].max() / _INWARD[1])
            shown = f"{pole if pole.imag else pole.real:.4g}"
            text = f"the entries' response within {radius:.1g} of {shown} was put down to rounding"
            note = PoleErrorBound(text)
            note.pole, note.radius = pole, radius
            notes.append(note)
    return notes


def _exact_response(entry: Ratio, points: Array) -> Array:
    num, den = acb_poly(entry.num), acb_poly(entry.den)
    return np.array([complex(num(ball) / den(ball)) for ball in map(acb, points.tolist())])


def _responses(parts: Sequence[Subsystem], points: Array) -> dict[tuple[int, int], Array]:
    """Return each entry's values, and the sizes of the terms that they are sums of."""
    realised: dict[tuple[int, int], Array] = {}
    for part in parts:
        states = _states(part, points)
        values, sizes = part.C @ states, np.abs(part.C) @ np.abs(states)
        for i, row in enumerate(part.rows):
            for j, column in enumerate(part.columns):
                both = np.array([values[:, i, j], sizes[:, i, j]])
                realised[row, column] = realised.get((row, column), 0) + both
    return realised


def _grid(poles: Array, discrete: bool) -> Array:
    """Return points that close in on each pole geometrically, and reach well past them all."""
    nearby = boundary_points(poles, discrete)
    centres, widths = np.angle(nearby) if discrete else nearby.imag, np.abs(poles - nearby)
    speeds = np.hypot(centres, widths)
    speeds = speeds[speeds > 0] if speeds.any() else np.ones(1)
    low, high = speeds.min() / 100, np.pi if discrete else speeds.max() * 1000
    sweep = np.geomspace(low, high, 2 + int(_PER_DECADE * np.log10(high / low)))
    # Nearer to a pole than this, rounding the point itself would show.
    widths = np.maximum(widths, 1e-9 * centres)
    sharp = (widths < centres / 2) & (centres > 0)
    steps = np.array([-30, -3, -1, 0.1, 1, 3, 30])
    around = (centres[sharp, None] + widths[sharp, None] * steps).ravel()
    frequencies = np.unique(np.abs(np.r_[sweep, around]))
    points = np.exp(1j * frequencies) if discrete else 1j * frequencies
    return points[~np.isin(points, poles)]


def _states(part: Subsystem, points: Array) -> Array:
    """Return (sI - A)^-1 B for a quasi-triangular A. Substitution is accurate in any units."""
    A = part.A
    states, end = np.zeros((len(points), *part.B.shape), dtype=complex), len(A)
    while end:
        start = end - 2 if end > 1 and A[end - 1, end - 2] else end - 1
        rows, later = slice(start, end), end + np.flatnonzero(A[start:end, end:].any(axis=0))
        drive = part.B[rows] + A[rows, later] @ states[:, later]
        block = points[:, None, None] * np.eye(end - start) - A[rows, rows]
        states[:, rows], end = np.linalg.solve(block, drive), start
    return states
