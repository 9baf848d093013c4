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
from .merging import Mode, PartialFractions, merge
from .ratios import Ratio, side

#: A change below this fraction of `Copy.error` is put down to one rounding of each coefficient.
_LAST_PLACE = 1 / 16


@dataclass(frozen=True)
class MergedModes:
    """The parts of a realisation, with what merging left open; `doubt` is that of a System."""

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
    longest = max(entry.order - entry.poles_at_zero for entry in entries)
    if sum(entry.order for entry in entries) > MOST_MERGED_POLES or longest > MOST_FACTORED_ORDER:
        harmless = sum(not _plainly_stable(group[0], discrete) for group in groups) < 2
        too_many = "the entries have too many poles to tell which ones they share"
        return MergedModes(exact, None if harmless else too_many, True)
    clusters, doubts = find_clusters(entries, discrete)
    group_of = {entry: index for index, group in enumerate(groups) for entry in group}

    def unmerged_order(cluster: Cluster) -> int:
        """Count the states that the exact realisation has for a cluster."""
        orders: Counter[int] = Counter()
        for copy in cluster.copies:
            orders[group_of[copy.entry]] = max(orders[group_of[copy.entry]], len(copy.indices))
        return orders.total() * (2 if cluster.pole and cluster.pole.imag else 1)

    short = [c for c in clusters if max(len(copy.indices) for copy in c.copies) <= MOST_REPEATS]
    ready = [cluster for cluster in short if cluster.pole is not None]
    expansions, modes = _expand(entries, ready)
    reducible = {c for c in ready if len(modes[c].part.A) < unmerged_order(c)}
    critical = [cluster for cluster in ready if cluster.critical]
    needed = not reducible.isdisjoint(critical)
    parts, merged = _checked_parts(expansions, modes, discrete) if reducible else [], ready
    if not parts and needed and critical != ready:
        parts, merged = _checked_parts(*_expand(entries, critical), discrete), critical
    if not parts or (not needed and _order(parts) >= _order(exact)):
        parts, merged = exact, []

    def settled(cluster: Cluster | None) -> bool:
        """Say whether this pole is known to have no spare copy among the parts."""
        if cluster is None or cluster not in modes:
            # Entries that share their states exactly hold no copies of one another's poles.
            owners = {group_of[copy.entry] for copy in cluster.copies} if cluster else set()
            return len(owners) == 1 and not merged
        return not modes[cluster].unsure and (cluster in merged or cluster not in reducible)

    unsettled = [pole for pole, cluster in doubts if not settled(cluster)]
    unsettled += [c.pole for c in merged if c.pole is not None and _made_marginal(c, discrete)]
    doubt = None
    if unsettled:
        pole = unsettled[0]
        shown = f"{pole if abs(pole.imag) > 1e-4 * abs(pole) else pole.real:.4g}"
        doubt = f"the entries' poles near {shown} may or may not be one mode"
    bounds = pole_error_bounds(parts, entries, merged, discrete)
    return MergedModes(parts, doubt, not all(map(settled, clusters)), bounds)


def _plainly_stable(entry: Ratio, discrete: bool) -> bool:
    """Judge by floats, which serves because the answer only decides whether a doubt is stated."""
    if entry.order - entry.poles_at_zero > MOST_FACTORED_ORDER:
        return False
    poles = np.roots([nearest(c) for c in entry.den.coeffs()[::-1]])
    margins = 1 - np.abs(poles) if discrete else -poles.real / np.abs(poles).max()
    return bool((margins > 1e-6).all())


def _made_marginal(cluster: Cluster, discrete: bool) -> bool:
    """Say whether copies that were stable by more than rounding are now on the boundary."""
    if (pole := cluster.pole) is None or not cluster.on_boundary:
        return False
    return all(
        copy.change(pole, copy.gap) > _LAST_PLACE * copy.error
        and all(side(copy.entry.poles[i], discrete) < 0 for i in copy.indices)
        for copy in cluster.copies
    )


def _expand(
    entries: Sequence[Ratio], clusters: Sequence[Cluster]
) -> tuple[list[PartialFractions], dict[Cluster, Mode]]:
    expansions = [PartialFractions(entry, clusters) for entry in entries] if clusters else []
    return expansions, {cluster: merge(cluster, expansions) for cluster in clusters}


def _checked_parts(
    expansions: Sequence[PartialFractions], modes: dict[Cluster, Mode], discrete: bool
) -> list[Subsystem]:
    """Return the shared modes and what they leave of each entry, if that passes the comparison."""
    for absorb in (False, True):
        parts = [mode.part for mode in modes.values()]
        parts += [each.remainder(modes, absorb, discrete) for each in expansions if each.unshared]
        if agrees(parts, [expansion.entry for expansion in expansions], list(modes), discrete):
            return parts
    return []


def _order(parts: Sequence[Subsystem]) -> int:
    return sum(len(part.A) for part in parts)
