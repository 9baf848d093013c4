"""The IQCs that hold while the state stays in a region; definitions for search and check alike."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ...blocks import Block, Known, SectorBounded, SlopeRestricted
from ...blocks.known import Ends, Local
from ...blocks.piecewise import Limited
from ...claims.regional import Regional
from ...loop import Loop
from ...multipliers import IQC, Builder, OffByOne, Popov, Sector, Setting, ZamesFalb
from ...multipliers.base import Term
from ...multipliers.pointwise import pointwise
from .paths import FeedthroughPaths

#: The multipliers that take a known function's slopes on its interval, channel by channel.
LOCALISED = (ZamesFalb, OffByOne, Popov)
# Bounds are kept this far apart, relative to the function's slopes: the multipliers divide by that.
_NARROWEST = 1e-5


@dataclass(frozen=True, eq=False)
class LocalIQC:
    """A hard IQC in its place, and the place of its weights."""

    iqc: IQC
    v: list[int]
    w: list[int]
    #: For the generalised sector condition, the limit on h. The IQC's hidden signals are then the
    #: plant's state x, and its weights are t and t h.
    limit: float | None = None
    #: It serves the bound on the output's peak, and not the dissipation inequality.
    for_peak: bool = False
    term: Term | None = None
    weights: slice = field(default_factory=lambda: slice(0))


def local_iqcs(
    loop: Loop,
    claim: Regional,
    terms: Sequence[Term],
    paths: FeedthroughPaths,
    local: dict[int, Local],
    *,
    exact: bool = False,
) -> list[LocalIQC]:
    """Return all that the regional theorem may use, in the order of the weights."""
    setting = Setting(loop.discrete, claim.rate, exact, hard=True, terminal=True)
    # An IQC in dv/dt holds only if v starts from zero, so a region cannot use one.
    smooth = ~paths.inputs.any(axis=1) & claim.performance
    found: list[LocalIQC] = []
    for index, (block, (w, v)) in enumerate(zip(loop.blocks, paths.places, strict=True)):
        if isinstance(block, Known) or block.width == 0:
            found += _instant(loop, index, paths, local, setting)
        if isinstance(block, Limited):
            iqc = _generalised_sector(block, len(loop.system.A), setting)
            limits = np.abs(block.limits).min(axis=1).tolist()
            found += [
                LocalIQC(iqc, [i], [j], limit) for i, j, limit in zip(v, w, limits, strict=True)
            ]
    for term in terms:
        block, (w, v), multiplier = loop.blocks[term[0]], paths.places[term[0]], term[1]
        pieces: list[tuple[Block, list[int], list[int]]] = [(block, v, w)] * (block.width != 0)
        if isinstance(block, Known) and type(multiplier) in (*LOCALISED, Sector):
            odd, pieces = getattr(block, "odd", False), []
            for i, j in zip(v, w, strict=True):
                if type(multiplier) is not Sector and (ends := _apart(local[i].slopes, block)):
                    pieces.append((SlopeRestricted(*ends, odd=odd), [i], [j]))
        for piece, reads, drives in pieces:
            own = (
                setting if loop.discrete else replace(setting, smooth=tuple(smooth[reads].tolist()))
            )
            for iqc in multiplier.iqcs(piece, own):
                if iqc.hard and (claim.performance or not iqc.derivative):
                    found.append(LocalIQC(iqc, reads, drives, term=term))
    if claim.peak:
        seen = set(read_by_output(paths))
        for index in range(len(loop.blocks)):
            instant = _instant(loop, index, paths, local, setting)
            found += [replace(fact, for_peak=True) for fact in instant if seen >= set(fact.w)]
    ends = np.cumsum([0, *(fact.iqc.size for fact in found)]).tolist()
    return [replace(fact, weights=slice(*ends[k : k + 2])) for k, fact in enumerate(found)]


def read_by_output(paths: FeedthroughPaths) -> list[int]:
    """Return the inputs (w, d) on which z, and what is known of those inputs, depend at once."""
    seen = paths.inputs[paths.read :].any(axis=0)
    for _ in paths.blocks:
        for block, (w, v) in zip(paths.blocks, paths.places, strict=True):
            if seen[w].any() and not isinstance(block, Known):
                seen[w] = True
                seen |= paths.inputs[v].any(axis=0)
    return np.flatnonzero(seen).tolist()


def _instant(
    loop: Loop, index: int, paths: FeedthroughPaths, local: dict[int, Local], setting: Setting
) -> Iterator[LocalIQC]:
    """Yield what holds for a block at each instant."""
    block, (w, v) = loop.blocks[index], paths.places[index]
    if isinstance(block, Known):
        for i, j in zip(v, w, strict=True):
            if ends := _apart(local[i].sector, block):
                yield LocalIQC(Sector().iqcs(SectorBounded(*ends), setting)[0], [i], [j])
    elif block.width == 0:
        builder = Builder(block, setting)
        error = builder.w - setting.number(block.nominal) @ builder.v
        builder.add(builder.weight(), error, error, -1)
        yield LocalIQC(builder.finish(hard=True), v, w)
    elif block.memoryless:
        for term in pointwise(block, loop.system.dt):
            yield from (LocalIQC(iqc, v, w) for iqc in term.iqcs(block, setting))


def _apart(ends: Ends, block: Known) -> Ends | None:
    """Return bounds that hold `ends` and differ, or None if there is no lower one."""
    lower, upper = ends
    if not lower > -math.inf:
        return None
    size = block.width if 0 < block.width < math.inf else abs(lower) or 1.0
    lacking = max(_NARROWEST * size - (upper - lower), 0.0) / 2
    return lower - lacking, upper + lacking


def _generalised_sector(block: Limited, states: int, setting: Setting) -> IQC:
    """Return ``dz(v) (sat(v) - h x) >= 0``, which holds while h x is within the limits.

    Where dz(v) is positive, sat(v) is the upper limit, and where it is negative, the lower.
    """
    builder = Builder(Block((1, 1)), setting)
    v, w, x = builder.v, builder.w, builder.input(states)
    clipped, excess = (w, v - w) if block.inside else (v - w, w)
    builder.add(builder.weight(), excess, clipped)
    builder.add_matrix(builder.matrix(1, states), excess, x, -1)
    return builder.finish(hard=True, hidden=states)
