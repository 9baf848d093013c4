"""The fewest states that give every entry its terms at a shared pole."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from flint import acb, acb_poly, arb_poly

from ..._support.arguments import Array
from ..rounding import ROUNDING
from .copies import GREY, Cluster, Copy, errors
from .forms import Subsystem, cascade
from .ratios import Ratio

#: A pivot that keeps more than this fraction of its entry is no leftover of a cancellation.
_CANCELLED = 1e-3


@dataclass(frozen=True)
class Mode:
    """A shared pole, realised."""

    part: Subsystem
    #: Terms[k][i, j] is what `part` has over (s - pole)^(k + 1), in its own rows and columns.
    terms: Array
    #: Whether a state was kept that may be no more than rounding.
    unsure: bool


class Split:
    """An entry with its shared poles moved to where their clusters have them."""

    def __init__(self, entry: Ratio, clusters: Sequence[Cluster]) -> None:
        self.entry = entry
        self.copies = {c: copy for c in clusters for copy in c.copies if copy.entry is entry}
        self.shared: list[Any] = []
        taken = set()
        for cluster, copy in self.copies.items():
            assert cluster.pole is not None
            poles = {cluster.pole, cluster.pole.conjugate()}
            self.shared += [acb(pole) for pole in poles] * len(copy.indices)
            taken |= {complex(x.real, abs(x.imag)) for x in entry.points[copy.indices]}
        self.own = [
            pole
            for pole, x in zip(entry.poles, entry.points, strict=True)
            if complex(x.real, abs(x.imag)) not in taken
        ]
        self.terms = {cluster: self._terms(cluster, copy) for cluster, copy in self.copies.items()}

    def _others(self, pole: complex) -> list[Any]:
        return [other for other in self.shared if complex(other) != pole] + self.own

    def _terms(self, cluster: Cluster, copy: Copy) -> tuple[list[Any], Array]:
        """Return the terms over (s - pole)^(k + 1), and how much of each may be rounding."""
        assert cluster.pole is not None
        pole, count = acb(cluster.pole), len(copy.indices)
        num = acb_poly(self.entry.num)(acb_poly([pole, 1]))
        rest = acb_poly.from_roots([other - pole for other in self._others(cluster.pole)])
        inverse = [1 / rest[0]]
        for k in range(1, count + 1):
            inverse.append(-sum(rest[i] * inverse[k - i] for i in range(1, k + 1)) / rest[0])
        series = num * acb_poly(inverse)
        sizes = np.array([abs(complex(series[k])) for k in range(count + 1)])
        bounds, steps = errors(self.entry.num, copy.gap), np.arange(count)
        noise = [
            np.polyval(np.polyder(bounds, k), abs(cluster.pole)) / math.factorial(k) for k in steps
        ]
        error: Array = np.convolve(np.array(noise, float), [abs(complex(c)) for c in inverse])
        error = error[:count]
        error += np.convolve(sizes, (ROUNDING + 2 * copy.slack) / copy.gap**steps)[:count]
        error += abs(complex(copy.centre - pole)) * (steps + 1) * sizes[1:]
        if cluster.on_boundary and copy.change(cluster.pole, copy.gap):
            # Rounding scattered these poles, so it scattered the zeros that cancel some of them.
            weighted = sizes[:count] * copy.gap**steps
            error += copy.slack * (weighted.sum() - weighted.cumsum()) / copy.gap**steps
        return [series[k] for k in reversed(range(count))], error[::-1]

    def remainder(self, modes: dict[Cluster, Mode], absorb: bool, discrete: bool) -> Subsystem:
        """Realise what the shared poles leave.

        With `absorb`, the entry's own poles make up for what merging changed, as far as they can.
        That keeps the roll-off, where otherwise the low frequencies are kept.
        """
        entry, num = self.entry, acb_poly(self.entry.num)
        for cluster, (terms, _) in self.terms.items():
            assert cluster.pole is not None
            if absorb:
                part = modes[cluster].part
                place = part.rows.index(entry.row), part.columns.index(entry.column)
                terms = [acb(complex(term[place])) for term in modes[cluster].terms[: len(terms)]]
            top = acb_poly(terms[::-1])(acb_poly([-acb(cluster.pole), 1]))
            num -= (
                top
                * acb_poly.from_roots(self._others(cluster.pole))
                * (1 + bool(cluster.pole.imag))
            )
        quotient = _real(num) // _real(acb_poly.from_roots(self.shared))
        return Subsystem(*cascade([quotient], self.own, discrete), [entry.row], [entry.column])


def _real(poly: Any) -> Any:
    return arb_poly([c.real.mid() for c in poly.coeffs()])


def merge(cluster: Cluster, splits: Sequence[Split]) -> Mode:
    """Realise one shared pole from the Hankel matrix of its terms."""
    assert cluster.pole is not None
    rows = sorted({entry.row for entry in cluster.entries})
    columns = sorted({entry.column for entry in cluster.entries})
    depth = max(len(copy.indices) for copy in cluster.copies)
    terms = np.zeros((2 * depth, len(rows), len(columns)), dtype=complex)
    noise = np.zeros(terms.shape)
    for split in splits:
        if cluster in split.terms:
            values, error = split.terms[cluster]
            place = (
                slice(len(values)),
                rows.index(split.entry.row),
                columns.index(split.entry.column),
            )
            terms[place], noise[place] = [complex(value) for value in values], error
    terms = terms if cluster.pole.imag else terms.real
    unit = 2.0 ** round(math.log2(min(copy.gap for copy in cluster.copies)))
    scale = unit ** -np.arange(2.0 * depth)[:, None, None]
    N, B, C, unsure = _chains(terms * scale, noise * scale)
    # What cancels in every entry is a hidden mode. It stays.
    hidden = max(depth - len(N), 0)
    N, B = np.pad(N * unit, (0, hidden)), np.pad(B, ((0, hidden), (0, 0)))
    C = np.pad(C, ((0, 0), (0, hidden)))
    made = np.array([C @ np.linalg.matrix_power(N, k) @ B for k in range(depth)])
    A = N + cluster.pole * np.eye(len(N))
    if cluster.pole.imag:
        A = np.kron(A.real, np.eye(2)) + np.kron(A.imag, [[0, -1], [1, 0]])
        B = np.kron(B.real, [[1], [0]]) + np.kron(B.imag, [[0], [1]])
        C = np.kron(C.real, [[2, 0]]) + np.kron(C.imag, [[0, -2]])
    return Mode(Subsystem(A.real, B, C, rows, columns), made, unsure and len(N) > depth)


def _chains(terms: Array, noise: Array) -> tuple[Array, Array, Array, bool]:
    """Return a strictly triangular N, with B and C, such that C N^k B is terms[k] up to noise.

    The states are rows of the Hankel matrix, taken from its last block row upwards. Elimination
    carries each entry's noise along, so no decision depends on the channels' units.
    """
    depth, outputs, inputs = len(terms) // 2, *terms.shape[1:]
    H, E = (
        np.block([[x[k + j] for j in range(depth)] for k in range(depth)]) for x in (terms, noise)
    )
    left, unsure = np.where(np.abs(H) > E, H, 0), False
    widths = np.abs(left).max(axis=0)
    weights = 1 / np.where(widths > 0, widths, 1)
    heights = (np.abs(left) * weights).max(axis=1)
    weights = weights / np.where(heights > 0, heights, 1)[:, None]
    chosen: list[int] = []
    mix = np.zeros((len(H) + outputs, min(H.shape)), dtype=H.dtype)  # each row, in chosen rows
    for top in range((depth - 1) * outputs, -1, -outputs):
        level = slice(top, top + outputs)
        while (sizes := np.abs(left[level]) * (np.abs(left[level]) > E[level])).any():
            i, j = np.unravel_index((sizes * weights[level]).argmax(), sizes.shape)
            row = top + int(i)
            # Suspect are what a cancellation left, and what is negligible in the user's units.
            faint = min(GREY * E[row, j], _CANCELLED * abs(H[row, j]) + 10 * E[row, j])
            unsure |= sizes[i, j] < max(faint, GREY * ROUNDING * np.abs(H).max())
            factors = left[: top + outputs, j] / left[row, j]
            pivot = np.eye(1, mix.shape[1], len(chosen))[0] - mix[row]
            spread = (E[: len(factors), j] + np.abs(factors) * E[row, j]) / abs(left[row, j])
            E[: len(factors)] += np.outer(np.abs(factors), E[row]) + np.outer(
                spread, np.abs(left[row])
            )
            left[: len(factors)] -= np.outer(factors, left[row])
            mix[: len(factors)] += np.outer(factors, pivot)
            left[row], left[:, j] = 0, 0
            chosen.append(row)
    order = len(chosen)
    N = mix[[row + outputs for row in chosen], :order]
    B = H[chosen, :inputs]
    return N[::-1, ::-1], B[::-1], mix[:outputs, :order][:, ::-1], bool(unsure)
