"""The fewest states that give every entry its terms at a shared pole."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from flint import acb, acb_poly, arb_poly

from ..._support.arguments import Array
from ..rounding import ROUNDING
from .copies import DOUBT_FACTOR, Cluster, Copy, coefficient_errors
from .forms import Subsystem, cascade
from .ratios import Ratio

#: A pivot that keeps more than this fraction of its entry is no leftover of a cancellation.
_CANCELLED = 1e-3


@dataclass(frozen=True)
class Mode:
    """A shared pole, realised."""

    part: Subsystem
    #: terms[k][i, j] is the coefficient of 1 / (s - pole)^(k + 1) in entry (i, j) of `part`.
    terms: Array
    #: Whether a state was kept that may be no more than rounding.
    unsure: bool


class PartialFractions:
    """An entry's expansion in partial fractions, with each shared pole moved to its cluster's."""

    def __init__(self, entry: Ratio, clusters: Sequence[Cluster]) -> None:
        self.entry = entry
        copies = {c: copy for c in clusters for copy in c.copies if copy.entry is entry}
        self.shared: list[Any] = []
        taken = set()
        for cluster, copy in copies.items():
            assert cluster.pole is not None
            poles = {cluster.pole, cluster.pole.conjugate()}
            self.shared += [acb(pole) for pole in poles] * len(copy.indices)
            taken |= {complex(x.real, abs(x.imag)) for x in entry.locations[copy.indices]}
        pairs = zip(entry.poles, entry.locations, strict=True)
        self.unshared = [pole for pole, x in pairs if complex(x.real, abs(x.imag)) not in taken]
        self.terms = {cluster: self._terms(cluster, copy) for cluster, copy in copies.items()}

    def _others(self, pole: complex) -> list[Any]:
        return [other for other in self.shared if complex(other) != pole] + self.unshared

    def _terms(self, cluster: Cluster, copy: Copy) -> tuple[list[Any], Array]:
        """Return the coefficients of 1 / (s - pole)^(k + 1), and their rounding errors."""
        assert cluster.pole is not None
        pole, count = acb(cluster.pole), len(copy.indices)
        num = acb_poly(self.entry.num)(acb_poly([pole, 1]))
        rest = acb_poly.from_roots([other - pole for other in self._others(cluster.pole)])
        inverse = [1 / rest[0]]
        for k in range(1, count + 1):
            inverse.append(-sum(rest[i] * inverse[k - i] for i in range(1, k + 1)) / rest[0])
        series = num * acb_poly(inverse)
        sizes = np.array([abs(complex(series[k])) for k in range(count + 1)])
        bounds, powers = coefficient_errors(self.entry.num, copy.gap), np.arange(count)
        radius = abs(cluster.pole)
        noise = [np.polyval(np.polyder(bounds, k), radius) / math.factorial(k) for k in powers]
        error: Array = np.convolve(np.array(noise, float), [abs(complex(c)) for c in inverse])
        error = error[:count]
        error += np.convolve(sizes, (ROUNDING + 2 * copy.error) / copy.gap**powers)[:count]
        error += abs(complex(copy.centre - pole)) * (powers + 1) * sizes[1:]
        if cluster.on_boundary and copy.change(cluster.pole, copy.gap):
            # Rounding scattered these poles, so it scattered the zeros that cancel some of them.
            weighted = sizes[:count] * copy.gap**powers
            error += copy.error * (weighted.sum() - weighted.cumsum()) / copy.gap**powers
        return [series[k] for k in reversed(range(count))], error[::-1]

    def remainder(self, modes: dict[Cluster, Mode], absorb: bool, discrete: bool) -> Subsystem:
        """Realise the partial fractions of the unshared poles.

        With `absorb` they make up, as far as they can, for what merging changed in the shared
        terms. That favours the high-frequency roll-off; without it, low frequencies are favoured.
        """
        entry, num = self.entry, acb_poly(self.entry.num)
        for cluster, (terms, _) in self.terms.items():
            assert cluster.pole is not None
            if absorb:
                part = modes[cluster].part
                place = part.rows.index(entry.row), part.columns.index(entry.column)
                terms = [acb(complex(term[place])) for term in modes[cluster].terms[: len(terms)]]
            top = acb_poly(terms[::-1])(acb_poly([-acb(cluster.pole), 1]))
            # Twice the real part, which is taken below, accounts for the conjugate pole.
            count = 2 if cluster.pole.imag else 1
            num -= top * acb_poly.from_roots(self._others(cluster.pole)) * count
        quotient = _real(num) // _real(acb_poly.from_roots(self.shared))
        return Subsystem(*cascade([quotient], self.unshared, discrete), [entry.row], [entry.column])


def _real(poly: Any) -> Any:
    return arb_poly([c.real.mid() for c in poly.coeffs()])


def merge(cluster: Cluster, expansions: Sequence[PartialFractions]) -> Mode:
    """Realise one shared pole from the Hankel matrix of its terms."""
    assert cluster.pole is not None
    rows = sorted({copy.entry.row for copy in cluster.copies})
    columns = sorted({copy.entry.column for copy in cluster.copies})
    depth = max(len(copy.indices) for copy in cluster.copies)
    terms = np.zeros((2 * depth, len(rows), len(columns)), dtype=complex)
    noise = np.zeros(terms.shape)
    for expansion in expansions:
        if cluster in expansion.terms:
            values, error = expansion.terms[cluster]
            i, j = rows.index(expansion.entry.row), columns.index(expansion.entry.column)
            place = slice(len(values)), i, j
            terms[place], noise[place] = [complex(value) for value in values], error
    terms = terms if cluster.pole.imag else terms.real
    speed = 2.0 ** round(math.log2(cluster.gap))
    scale = speed ** -np.arange(2.0 * depth)[:, None, None]
    N, B, C, unsure = _nilpotent_realisation(terms * scale, noise * scale)
    # What cancels in every entry is a hidden mode. It stays.
    hidden = max(depth - len(N), 0)
    N, B = np.pad(N * speed, (0, hidden)), np.pad(B, ((0, hidden), (0, 0)))
    C = np.pad(C, ((0, 0), (0, hidden)))
    realised = np.array([C @ np.linalg.matrix_power(N, k) @ B for k in range(depth)])
    A = N + cluster.pole * np.eye(len(N))
    if cluster.pole.imag:
        A = np.kron(A.real, np.eye(2)) + np.kron(A.imag, [[0, -1], [1, 0]])
        B = np.kron(B.real, [[1], [0]]) + np.kron(B.imag, [[0], [1]])
        C = np.kron(C.real, [[2, 0]]) + np.kron(C.imag, [[0, -2]])
    return Mode(Subsystem(A.real, B, C, rows, columns), realised, unsure and len(N) > depth)


def _nilpotent_realisation(terms: Array, noise: Array) -> tuple[Array, Array, Array, bool]:
    """Return a strictly triangular N, with B and C, such that C N^k B is terms[k] up to noise.

    The states are rows of the Hankel matrix H, taken from its last block row upwards. Elimination
    carries the errors E along, so no pivot depends on the channels' units. Also return `unsure`.
    """
    depth, outputs, inputs = len(terms) // 2, *terms.shape[1:]
    H, E = (
        np.block([[x[k + j] for j in range(depth)] for k in range(depth)]) for x in (terms, noise)
    )
    rest, unsure = np.where(np.abs(H) > E, H, 0), False
    widths = np.abs(rest).max(axis=0)
    weights = 1 / np.where(widths > 0, widths, 1)
    heights = (np.abs(rest) * weights).max(axis=1)
    weights = weights / np.where(heights > 0, heights, 1)[:, None]
    chosen: list[int] = []
    # Each row of H as a combination of the chosen rows.
    combinations = np.zeros((len(H) + outputs, min(H.shape)), dtype=H.dtype)
    for top in range((depth - 1) * outputs, -1, -outputs):
        block = slice(top, end := top + outputs)
        while (sizes := np.abs(rest[block]) * (np.abs(rest[block]) > E[block])).any():
            i, j = np.unravel_index((sizes * weights[block]).argmax(), sizes.shape)
            row = top + int(i)
            # A pivot is suspect if a cancellation left it, or if it is tiny beside all of H.
            faint = min(DOUBT_FACTOR * E[row, j], _CANCELLED * abs(H[row, j]) + 10 * E[row, j])
            unsure |= sizes[i, j] < max(faint, DOUBT_FACTOR * ROUNDING * np.abs(H).max())
            factors = rest[:end, j] / rest[row, j]
            pivot = np.eye(1, combinations.shape[1], len(chosen))[0] - combinations[row]
            spread = (E[:end, j] + np.abs(factors) * E[row, j]) / abs(rest[row, j])
            E[:end] += np.outer(np.abs(factors), E[row]) + np.outer(spread, np.abs(rest[row]))
            rest[:end] -= np.outer(factors, rest[row])
            combinations[:end] += np.outer(factors, pivot)
            rest[row], rest[:, j] = 0, 0
            chosen.append(row)
    order = len(chosen)
    N = combinations[[row + outputs for row in chosen], :order]
    B = H[chosen, :inputs]
    return N[::-1, ::-1], B[::-1], combinations[:outputs, :order][:, ::-1], bool(unsure)
