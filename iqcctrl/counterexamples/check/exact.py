"""Orbits, growth and gains in rational arithmetic, one step at a time.

The plant is (A, B, C, D) with the state x, and the linear members (a, b, c, d) with the state xi.
"""

from bisect import bisect_right
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from flint import arb, fmpq, fmpq_mat

from ..._support.deadline import heed_deadline
from ..._support.precision import bits
from ..._support.wide import BITS, exact
from ...lft.channels import channels
from ..members import Curve, curves_of
from .linear import members_at


def _column(entries: Sequence[Fraction]) -> fmpq_mat:
    return fmpq_mat(len(entries), 1, [fmpq(x.numerator, x.denominator) for x in entries])


def _value(curve: Curve, entry: fmpq) -> Fraction:
    v = Fraction(int(entry.p), int(entry.q))
    i = bisect_right(curve.v, v)
    if 0 < i < len(curve.v):
        slope = (curve.w[i] - curve.w[i - 1]) / (curve.v[i] - curve.v[i - 1])
    else:
        slope = Fraction(curve.tails[bool(i)])
    return curve.w[max(i - 1, 0)] + slope * (v - curve.v[max(i - 1, 0)])


def orbit_flaw(example: Any) -> str | None:
    """Say why the recorded w is no periodic solution, or in continuous time no equilibrium."""
    loop = example.result.loop
    if example._orbit is None:
        return "it has no exact orbit"
    start, samples = example._orbit
    A, B, C, D = map(exact, loop.matrices(False))
    a, b, c, d = map(exact, members_at(example, 0))
    if len(samples) != max(example.period, 1) or loop.discrete != bool(example.period):
        return "the orbit has another period"
    if not np.array_equal(np.array(start, dtype=float), example.initial_state):
        return "the orbit has another initial state"
    x, xi = first = _column(start[: A.nrows()]), _column(start[A.nrows() :])
    moved = False
    for sample in samples:
        w = _column(sample)
        v, from_curves = C * x + D * w, [Fraction(0)] * len(sample)
        for member, (driven, read) in zip(example.members, channels(loop.blocks), strict=True):
            for curve, i, j in zip(curves_of(member, len(read)), driven, read, strict=False):
                from_curves[i] = _value(curve, v[j, 0])
        if w != c * xi + d * v + _column(from_curves):
            return "the members do not give the orbit's w"
        moved |= any(x.entries())
        x, xi = A * x + B * w, a * xi + b * v
    closes = (x, xi) == first if loop.discrete else not any([*x.entries(), *xi.entries()])
    return None if closes and moved else "the orbit does not close, or the plant is at rest"


def _one_period(example: Any, inputs: Any = None) -> tuple[Any, list[Any]]:
    """Return the state after a period, and each z, as matrices on (state, 1)."""
    A, B, C, D = example.result.loop.matrices(True)
    member = members_at(example, 0)
    (m, p), n = member[3].shape, len(A)
    size = n + len(member[0])
    identity = np.eye(size + (inputs is not None))
    x, xi, outputs = exact(identity[:n]), exact(identity[n:size]), []
    Bw, Bd, Cv, Cz = map(exact, (B[:, :m], B[:, m:], C[:p], C[p:]))
    Dvw, Dvd, Dzw, Dzd = map(exact, (D[:p, :m], D[:p, m:], D[p:, :m], D[p:, m:]))
    for k in range(int(example.period)):
        heed_deadline()
        a, b, c, d = map(exact, members_at(example, k))
        drive = exact(np.outer(np.zeros(Bd.ncols()) if inputs is None else inputs[k], identity[-1]))
        known = Cv * x + Dvd * drive
        w = (exact(np.eye(m)) - d * Dvw).solve(c * xi + d * known)
        outputs.append(Cz * x + Dzw * w + Dzd * drive)
        x, xi = exact(A) * x + Bw * w + Bd * drive, a * xi + b * (known + Dvw * w)
    return fmpq_mat(size, len(identity), [*x.entries(), *xi.entries()]), outputs


def growth_flaw(example: Any, rate: float) -> str | None:
    """Say why no eigenvalue of one period's matrix is as large as ``rate ** period``."""
    if not 0 < rate < np.inf:
        return "its rate is out of range"
    polynomial = _one_period(example)[0].charpoly()
    with bits(BITS):
        least = arb(rate) ** int(example.period)
        shown = any(abs(root) >= least for root, _ in polynomial.complex_roots())
    return None if shown else "the state does not grow that fast"


def gain_flaw(example: Any) -> str | None:
    """Say why the periodic response to the input has less energy than the value claims.

    If the loop is stable, its response from rest tends to that one; if not, it has no gain.
    """
    inputs = example.disturbance
    if len(inputs) != example.period or not inputs.any() or not 0 < example.value < np.inf:
        return "its input or its gain is out of range"
    after, outputs = _one_period(example, inputs)
    size = after.nrows()
    free, forced = after * exact(np.eye(size + 1, size)), after * exact(np.eye(size + 1, 1, -size))
    start = fmpq_mat(size + 1, 1, [*(exact(np.eye(size)) - free).solve(forced).entries(), 1])
    output_energy = sum(entry**2 for z in outputs for entry in (z * start).entries())
    input_energy = sum(entry**2 for entry in exact(inputs).entries())
    enough = output_energy >= fmpq(*example.value.as_integer_ratio()) ** 2 * input_energy
    return None if enough else "the input is not amplified that much"
