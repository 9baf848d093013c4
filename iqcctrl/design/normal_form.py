"""A design problem in units that follow from the problem, and not from how it was typed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._support.arguments import Array, Matrices
from ..blocks import Block, Delay, NormBounded, Polytopic, RealParameter, Sampling
from ..blocks.base import Interval
from ..lft.channels import channels
from ..lti.matrices import stacked, unstacked
from ..multipliers.base import BuiltIn, IQCMultiplier
from ..multipliers.selection import Term
from ..solvers.equilibration import natural_units
from .systems import rescaled

# The 17 bits that are dropped hold what a change of units rounds; 11 digits remain.
_BITS = 36


@dataclass(frozen=True, eq=False)
class Units:
    """How many of the user's units make one of the normal form's."""

    outputs: Array
    inputs: Array
    #: The unit of frequency. It is 1 in discrete time, or if a multiplier of the user's fixes it.
    frequency: float


@dataclass(frozen=True, eq=False)
class NormalForm:
    """A design problem in `units`. The time of `system` alone is still the user's."""

    system: Matrices
    blocks: tuple[Block, ...]
    terms: list[Term]
    units: Units


def normal_form(
    system: Matrices,
    blocks: Sequence[Block],
    terms: Sequence[Term],
    shape: tuple[int, int],
    discrete: bool,
) -> NormalForm:
    """Return the normal form of a plant from (w - centre v, d, u) to (v, z, y).

    Each block gets a width of 1, unless a multiplier of the user's describes it in its own units.
    """
    tied = {index for index, term in terms if not isinstance(term, BuiltIn)}
    widths = [
        block.width if index not in tied and 0 < block.width < math.inf else 1.0
        for index, block in enumerate(blocks)
    ]
    w = np.repeat(widths, [block.shape[0] for block in blocks])
    outputs, inputs = system[3].shape
    w = np.r_[w, np.ones(inputs - len(w))]
    system = rescaled(system, np.ones(outputs), w)
    x, y, u, frequency = natural_units(system, *_labels(outputs, inputs, blocks, shape), discrete)
    frequency = 1.0 if discrete or tied else frequency
    return NormalForm(
        unstacked(stacked(system) * np.r_[x, u] / np.r_[x, y][:, None], len(x)),
        tuple(
            block if index in tied else _block(block, widths[index], frequency)
            for index, block in enumerate(blocks)
        ),
        [(index, term if index in tied else _term(term, frequency)) for index, term in terms],
        Units(y, u * w, frequency),
    )


def snapped(values: Any) -> Any:
    """Round away the last bits, in which two versions of one problem differ.

    A local search magnifies even those, and can end at another optimum for them.
    """
    fractions, exponents = np.frexp(values)
    return np.ldexp(np.round(np.ldexp(fractions, _BITS)), exponents - _BITS)


def _block(block: Block, width: float, frequency: float) -> Block:
    """Return the block with its output in units of `width`, for this unit of frequency."""
    numbers: dict[str, Any] = {}
    if isinstance(block, Interval):
        centre = block.centre[0, 0]
        numbers = {"lower": (block.lower - centre) / width, "upper": (block.upper - centre) / width}
    if isinstance(block, RealParameter):
        numbers["max_rate"] = block.max_rate / width / frequency
    if isinstance(block, NormBounded):
        numbers["bound"] = block.bound / width
    if isinstance(block, Delay):
        numbers["max_delay"] = block.max_delay * frequency
    if isinstance(block, Sampling):
        numbers["max_interval"] = numbers["max_delay"]
    if isinstance(block, Polytopic):
        return Polytopic(snapped((block.vertices - block.centre) / width))
    return block._replace(**{name: float(snapped(value)) for name, value in numbers.items()})


def _term(term: IQCMultiplier, frequency: float) -> IQCMultiplier:
    """Return the multiplier with any poles that the user gave it in this unit of frequency."""
    if not (poles := vars(term).get("poles")):
        return term
    moved = snapped(np.divide(poles, frequency)).tolist()
    return term._replace(poles=tuple(map(tuple, moved) if np.ndim(poles) > 1 else moved))


def _labels(
    outputs: int, inputs: int, blocks: Sequence[Block], shape: tuple[int, int]
) -> tuple[Array, Array]:
    """Return a label for each output and input, which is equal for those that share a unit.

    Each control and measurement has a unit of its own, and so has each part of a block. All of d
    share one, and so do all of z, since their ratios define the gain.
    """
    controls, sensors = shape
    read = np.r_[np.full(outputs - sensors, -1), np.arange(sensors)] + 1
    driven = np.r_[np.full(inputs - controls, -1), np.arange(controls)] + sensors + 2
    label = sum(shape) + 2
    for block, (w, v) in zip(blocks, channels(blocks), strict=True):
        for own_w, own_v in block.parts:
            driven[np.take(w, own_w)] = read[np.take(v, own_v)] = label
            label += 1
    return read, driven
