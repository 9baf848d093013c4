"""Choosing which shared poles to merge, and saying what is left open."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._support.limits import MOST_FACTORED_ORDER, MOST_MERGED_POLES, MOST_REPEATS
from ..notes import PoleErrorBound
from ..rounding import nearest
from .comparison import agrees, pole_error_bounds
from .copies import Cluster, find_clusters
from .forms import Subsystem
from .merging import Mode, Split, merge
from .ratios import Ratio, side

#: A change below this fraction of a copy's slack is what one rounding of each coefficient makes.
_LAST_PLACE = 1 / 16


@dataclass(frozen=True)
class MergedModes:
    parts: list[Subsystem]
    doubt: str | None = None
    #: Whether the parts may hold a pole more often than they need to.
    copies_stay: bool = False
    pole_error_bounds: Sequence[PoleErrorBound] = ()


def merge_shared_poles(
    entries: Sequence[Ratio],
    groups: Sequence[Sequence[Ratio]],
    exact: list[Subsystem],
    discrete: bool,
) -> MergedModes:
    """Improve on `exact`, which has one part for each group, where that passes the comparison."""
    if (
        sum(entry.order for entry in entries) > MOST_MERGED_POLES
        or max(entry.order - entry.zero_poles for entry in entries) > MOST_FACTORED_ORDER
    ):
        alone = sum(not _plainly_stable(group[0], discrete) for group in groups) < 2
        too_many = "the entries have too many poles to tell which ones they share"
        return MergedModes(exact, None if alone else too_many, True)
    clusters, doubts = find_clusters(entries, discrete)
    group_of = {entry: index for index, group in enumerate(groups) for entry in group}

    def spent(cluster: Cluster) -> int:
        """Count the states that the exact realisation has for a cluster."""
        most: Counter[int] = Counter()
        for copy in cluster.copies:
            most[group_of[copy.entry]] = max(most[group_of[copy.entry]], len(copy.indices))
        return most.total() * (2 if cluster.pole and cluster.pole.imag else 1)

    ready = [
        cluster
        for cluster in clusters
        if cluster.pole is not None and max(len(c.indices) for c in cluster.copies) <= MOST_REPEATS
    ]
    splits, modes = _expand(entries, ready)
    spare = {cluster for cluster in ready if len(modes[cluster].part.A) < spent(cluster)}
    critical = [cluster for cluster in ready if cluster.critical]
    needed = not spare.isdisjoint(critical)
    parts, merged = _attempt(splits, modes, discrete) if spare else [], ready
    if not parts and needed and critical != ready:
        parts, merged = _attempt(*_expand(entries, critical), discrete), critical
    if not parts or (not needed and _order(parts) >= _order(exact)):
        parts, merged = exact, []

    def settled(cluster: Cluster | None) -> bool:
        if cluster is None or cluster not in modes:
            # Entries that share their states exactly hold no copies of one another's poles.
            alone = cluster and len({group_of[entry] for entry in cluster.entries}) == 1
            return bool(alone) and not merged
        return not modes[cluster].unsure and (cluster in merged or cluster not in spare)

    unsettled = [pole for pole, cluster in doubts if not settled(cluster)]
    unsettled += [c.pole for c in merged if c.pole is not None and _made_marginal(c, discrete)]
    doubt = None
    if unsettled:
        pole = unsettled[0]
        shown = f"{pole if abs(pole.imag) > 1e-4 * abs(pole) else pole.real:.4g}"
        doubt = f"the entries' poles near {shown} may or may not be one mode"
    return MergedModes(
        parts,
        doubt,
        not all(map(settled, clusters)),
        pole_error_bounds(parts, entries, merged, discrete),
    )


def _plainly_stable(entry: Ratio, discrete: bool) -> bool:
    """Judge by floats, which serves because the answer only words a doubt."""
    if entry.order - entry.zero_poles > MOST_FACTORED_ORDER:
        return False
    poles = np.roots([nearest(c) for c in entry.den.coeffs()[::-1]])
    margins = 1 - np.abs(poles) if discrete else -poles.real / np.abs(poles).max()
    return bool((margins > 1e-6).all())


def _made_marginal(cluster: Cluster, discrete: bool) -> bool:
    """Say whether copies that were stable by more than a last place are now on the boundary."""
    pole = cluster.pole
    if pole is None or not cluster.on_boundary:
        return False
    return all(
        copy.change(pole, copy.gap) > _LAST_PLACE * copy.slack
        and all(side(copy.entry.poles[i], discrete) < 0 for i in copy.indices)
        for copy in cluster.copies
    )


def _expand(
    entries: Sequence[Ratio], clusters: Sequence[Cluster]
) -> tuple[list[Split], dict[Cluster, Mode]]:
    splits = [Split(entry, clusters) for entry in entries] if clusters else []
    return splits, {cluster: merge(cluster, splits) for cluster in clusters}


def _attempt(
    splits: Sequence[Split], modes: dict[Cluster, Mode], discrete: bool
) -> list[Subsystem]:
    """Return the shared modes and what they leave of each entry, if that passes the comparison."""
    for absorb in (False, True):
        parts = [mode.part for mode in modes.values()]
        parts += [split.remainder(modes, absorb, discrete) for split in splits if split.own]
        if agrees(parts, [split.entry for split in splits], list(modes), discrete):
            return parts
    return []


def _order(parts: Sequence[Subsystem]) -> int:
    return sum(len(part.A) for part in parts)
