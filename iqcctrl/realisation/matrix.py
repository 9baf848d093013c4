"""From a transfer matrix to one realisation: exact first, then with shared poles merged."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from flint import acb, fmpq_poly

from .._arguments import Array, Matrices, real_array
from .._limits import MOST_FACTORED_ORDER, MOST_MERGED_POLES, MOST_REPEATS, MOST_STATES
from .._precision import bits
from .comparison import agrees
from .copies import Cluster, find_clusters
from .forms import Part, cascade, companion, fits_floats, suits_companion
from .merging import Split, merge
from .ratios import Ratio, nearest, polynomial, precision, rational

_REMEDY = "give a state-space model"


@dataclass(frozen=True)
class Realised:
    """Matrices, with the `notes` and `doubt` of a System."""

    matrices: Matrices | Sequence[Any]
    notes: tuple[str, ...] = ()
    doubt: str | None = None


def from_polynomials(nums: Any, dens: Any, discrete: bool, name: str) -> Realised:
    """Realise a matrix of fractions, given as nested lists of coefficients."""
    shape = len(nums), len(nums[0])
    known: dict[bytes, tuple[Any, Any, list[Any]]] = {}
    entries = []
    for i, j in np.ndindex(shape):
        num = _coefficients(f"{name} numerator", nums[i][j])
        den = _coefficients(f"{name} denominator", dens[i][j])
        if not len(den):
            raise ValueError(f"{name} denominator is zero; give one with a nonzero coefficient")
        _require_proper(len(num) - 1, len(den) - 1, name)
        if den.tobytes() not in known:
            known[den.tobytes()] = polynomial(den) / rational(den[0]), rational(den[0]), []
        monic, lead, poles = known[den.tobytes()]
        entries.append(Ratio(i, j, polynomial(num) / lead, monic, poles))
    dynamic = [entry for entry in entries if entry.order]
    with _working(max(entry.order for entry in entries), name):
        groups, by_rows = _groups(dynamic)
        require_states(sum(max(entry.order for entry in group) for group in groups), name)
        parts = [_exact(group, by_rows, discrete, name) for group in groups]
        doubt, notes = None, []
        if len(groups) > 1:
            parts, doubt, copies_stay = _shared(dynamic, groups, parts, discrete)
            notes += [f"{name} may hold copies of a pole that its entries share"] * copies_stay
        matrices = _assemble(parts, entries, shape)
    if count := sum(entry.order for entry in dynamic) - len(matrices[0]):
        modes = "1 mode was" if count == 1 else f"{count} modes were"
        notes.insert(0, f"{modes} merged: a pole that entries of {name} share is taken as one")
    return Realised(matrices, tuple(notes), doubt)


def from_roots(zeros: Any, poles: Any, gain: Any, discrete: bool, name: str) -> Realised:
    """Realise a zero-pole-gain model with its poles as they were given."""
    zeros, poles = (_paired(roots, name) for roots in (zeros, poles))
    _require_proper(len(zeros), len(poles), name)
    gain = real_array(f"{name} gain", gain)
    if gain.size != 1:
        raise ValueError(f"{name} gain must be one number, got an array of shape {gain.shape}")
    num = _expanded(zeros) * rational(gain.item())
    entry = Ratio(0, 0, num, _expanded(poles), [acb(pole) for pole in poles])
    with _working(entry.order, name):
        parts = [_cascade([entry], discrete, name)] if poles else []
        return Realised(_assemble(parts, [entry], (1, 1)))


def require_states(states: int, name: str) -> None:
    if states > MOST_STATES:
        raise ValueError(
            f"{name} has {states} states and the limit is {MOST_STATES}; reduce the plant with "
            "control.balred and cover the error with an LTIDynamics block"
        )


def _require_proper(zeros: int, poles: int, name: str) -> None:
    if zeros > poles:
        raise ValueError(f"{name} is improper (more zeros than poles); add the missing poles")
    require_states(poles, name)


@contextmanager
def _working(order: int, name: str) -> Iterator[None]:
    try:
        with bits(precision(order)), np.errstate(all="ignore"):
            yield
    except OverflowError:
        raise ValueError(f"{name} has coefficients beyond the range of floats; {_REMEDY}") from None


def _coefficients(name: str, given: Any) -> Array:
    array = real_array(name, given).ravel()
    return array[array.nonzero()[0][0] :] if array.any() else array[:0]


def _paired(given: Any, name: str) -> list[complex]:
    """Return the roots, each complex one next to its exact conjugate."""
    real_array(f"{name} zeros and poles", np.abs(given))
    roots = np.ravel(given).astype(complex)
    roots = np.where(np.abs(roots.imag) <= 1e-9 * np.abs(roots) / 2, roots.real, roots)
    upper, lower = roots[roots.imag > 0], roots[roots.imag < 0].conj()
    unpaired = len(upper) != len(lower) or not np.allclose(
        np.sort_complex(upper), np.sort_complex(lower), rtol=1e-9, atol=0
    )
    if unpaired:
        raise ValueError(f"{name} has complex coefficients; give its roots in conjugate pairs")
    return [*roots[roots.imag == 0].tolist(), *upper.tolist(), *upper.conj().tolist()]


def _expanded(roots: Sequence[complex]) -> Any:
    product = fmpq_poly([1])
    for root in roots:
        a, b = rational(root.real), rational(root.imag)
        if b >= 0:
            product *= fmpq_poly([a * a + b * b, -2 * a, 1] if b else [-a, 1])
    return product


def _groups(entries: Sequence[Ratio]) -> tuple[list[list[Ratio]], bool]:
    """Group the entries of each column, or of each row, that can share states exactly.

    They have the same denominator, but for poles at zero.
    """
    keys: dict[int, str] = {}
    for entry in entries:
        if id(entry.den) not in keys:
            keys[id(entry.den)] = str(entry.den.right_shift(_zero_poles(entry)))
    choices = []
    for by_rows in (False, True):
        groups: dict[tuple[int, str], list[Ratio]] = {}
        for entry in entries:
            channel = entry.row if by_rows else entry.column
            groups.setdefault((channel, keys[id(entry.den)]), []).append(entry)
        choices.append((list(groups.values()), by_rows))
    return min(choices, key=lambda choice: sum(max(e.order for e in g) for g in choice[0]))


def _zero_poles(entry: Ratio) -> int:
    return next(k for k in range(entry.order + 1) if entry.den[k])


def _exact(group: Sequence[Ratio], by_rows: bool, discrete: bool, name: str) -> Part:
    """Realise a group with no mode dropped or moved."""
    longest = max(group, key=lambda entry: entry.order)
    column = [
        Ratio(
            *((e.column, e.row) if by_rows else (e.row, e.column)),
            e.num.left_shift(longest.order - e.order),
            longest.den,
            longest.known_poles,
        )
        for e in group
    ]
    long = longest.order - _zero_poles(longest) > MOST_FACTORED_ORDER
    if (long and fits_floats(longest.den)) or suits_companion(longest.den, discrete):
        part = _companion(column)
    elif long:
        raise ValueError(
            f"{name} has a badly conditioned denominator of order {longest.order} and the limit "
            f"for those is {MOST_FACTORED_ORDER}; {_REMEDY}"
        )
    else:
        part = _cascade(column, discrete, name)
    return part.transposed() if by_rows else part


def _companion(column: Sequence[Ratio]) -> Part:
    matrices = companion([entry.num for entry in column], column[0].den)
    return Part(*matrices, [entry.row for entry in column], [column[0].column])


def _cascade(column: Sequence[Ratio], discrete: bool, name: str) -> Part:
    nums, first = [entry.num for entry in column], column[0]
    for reverse in (False, True):
        matrices = cascade(nums, first.poles, discrete, reverse)
        part = Part(*matrices, [entry.row for entry in column], [first.column])
        if agrees([part], column, [], discrete):
            return part
    rests = (entry.num - entry.feedthrough * entry.den for entry in column)
    if all(map(fits_floats, (first.den, *rests))) or suits_companion(first.den, discrete):
        return _companion(column)
    raise ValueError(f"no realisation in floats was found that agrees with {name}; {_REMEDY}")


def _shared(
    entries: Sequence[Ratio], groups: Sequence[Sequence[Ratio]], exact: list[Part], discrete: bool
) -> tuple[list[Part], str | None, bool]:
    """Return the parts to use, the doubt about them, and whether copies may be left in them."""
    orders = [entry.order - discrete * _zero_poles(entry) for entry in entries]
    if sum(orders) > MOST_MERGED_POLES or max(orders) > MOST_FACTORED_ORDER:
        doubt = f"the entries have too many poles to tell which ones they share; {_REMEDY}"
        return exact, doubt, True
    # Long delays are stable and exact as they are, so they need not be searched for copies.
    if not any(orders) and max(entry.order for entry in entries) > MOST_REPEATS:
        return exact, None, False
    if sum(entry.order for entry in entries) > MOST_MERGED_POLES:
        return exact, f"the entries are too long to tell which poles they share; {_REMEDY}", True
    clusters, doubts = find_clusters(entries, discrete)
    group_of = {entry: index for index, group in enumerate(groups) for entry in group}

    def copies(cluster: Cluster) -> int:
        """Count the states that the exact realisation spends on a cluster."""
        most: Counter[int] = Counter()
        for copy in cluster.copies:
            most[group_of[copy.entry]] = max(most[group_of[copy.entry]], len(copy.indices))
        return most.total() * (2 if cluster.pole and cluster.pole.imag else 1)

    ready = [
        cluster
        for cluster in clusters
        if cluster.pole is not None and max(len(c.indices) for c in cluster.copies) <= MOST_REPEATS
    ]
    splits = [Split(entry, ready) for entry in entries] if ready else []
    modes = {cluster: merge(cluster, splits) for cluster in ready}
    spare = {cluster for cluster in ready if len(modes[cluster].part.A) < copies(cluster)}
    needed = any(cluster.critical for cluster in spare)
    parts, merged = exact, []
    critical = [cluster for cluster in ready if cluster.critical]
    for chosen in [ready] * bool(spare) + [critical] * (needed and critical != ready):
        if chosen is not ready:
            splits = [Split(entry, chosen) for entry in entries]
            modes |= {cluster: merge(cluster, splits) for cluster in chosen}
        found = _attempt(splits, {cluster: modes[cluster] for cluster in chosen}, discrete)
        if found and (needed or _order(found) < _order(exact)):
            parts, merged = found, chosen
            break

    def settled(cluster: Cluster | None) -> bool:
        if cluster is None or cluster not in modes:
            # Entries that share their states exactly hold no copies of one another's poles.
            alone = cluster and len({group_of[entry] for entry in cluster.entries}) == 1
            return bool(alone) and not merged
        return not modes[cluster].unsure and (cluster in merged or cluster not in spare)

    open_poles = [pole for pole, cluster in doubts if not settled(cluster)]
    # Copies that were all just stable have been put on the boundary.
    lasting = [cluster for _, cluster in doubts]
    open_poles += [
        c.pole for c in merged if c.on_boundary and c.pole is not None and c not in lasting
    ]
    doubt = None
    if open_poles:
        pole = open_poles[0]
        shown = f"{pole if abs(pole.imag) > 1e-4 * abs(pole) else pole.real:.4g}"
        doubt = f"the entries' poles near {shown} may or may not be one mode; {_REMEDY}"
    left = [c for c in clusters if c not in merged and (c in spare or c not in modes)]
    return parts, doubt, any(not settled(cluster) for cluster in left)


def _attempt(splits: Sequence[Split], modes: dict[Cluster, Any], discrete: bool) -> list[Part]:
    """Return the shared modes and what they leave of each entry, if that passes the comparison."""
    for absorb in (False, True):
        parts = [mode.part for mode in modes.values()]
        parts += [split.remainder(modes, absorb, discrete) for split in splits if split.own]
        if agrees(parts, [split.entry for split in splits], list(modes), discrete):
            return parts
    return []


def _order(parts: Sequence[Part]) -> int:
    return sum(len(part.A) for part in parts)


def _assemble(parts: Sequence[Part], entries: Sequence[Ratio], shape: tuple[int, int]) -> Matrices:
    states, start = _order(parts), 0
    A, B, C = np.zeros((states, states)), np.zeros((states, shape[1])), np.zeros((shape[0], states))
    for part in parts:
        own, start = slice(start, start + len(part.A)), start + len(part.A)
        A[own, own], B[own, part.columns], C[part.rows, own] = part.A, part.B, part.C
    D = np.array([nearest(entry.feedthrough) for entry in entries]).reshape(shape)
    return A, B, C, D
