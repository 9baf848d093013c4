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

# `snapped` keeps this many of 53 bits, or 11 digits. The rest hold the rounding of a unit change.
_BITS = 36


@dataclass(frozen=True, eq=False)
class Units:
    """How many of the user's units make one of the normal form's."""

    outputs: Array
    inputs: Array
    #: The unit of frequency. It is 1 in discrete time, and with any user-defined multiplier.
    frequency: float


@dataclass(frozen=True, eq=False)
class NormalForm:
    """A design problem in `units`, except that `system` still has the user's unit of time."""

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

    The blocks map v to w, the gain is from d to z, and the controller maps y to u.
    A block gets a width of 1, unless it has none or a user-defined multiplier fixes its units.
    """
    custom = {index for index, term in terms if not isinstance(term, BuiltIn)}
    widths = [
        block.width if index not in custom and 0 < block.width < math.inf else 1.0
        for index, block in enumerate(blocks)
    ]
    scale = np.repeat(widths, [block.shape[0] for block in blocks])
    outputs, inputs = system[3].shape
    scale = np.r_[scale, np.ones(inputs - len(scale))]
    system = rescaled(system, np.ones(outputs), scale)
    x, y, u, frequency = natural_units(system, *_labels(outputs, inputs, blocks, shape), discrete)
    frequency = 1.0 if discrete or custom else frequency
    system = unstacked(stacked(system) * np.r_[x, u] / np.r_[x, y][:, None], len(x))
    blocks = [b if i in custom else _block(b, widths[i], frequency) for i, b in enumerate(blocks)]
    terms = [(i, term if i in custom else _term(term, frequency)) for i, term in terms]
    return NormalForm(system, tuple(blocks), terms, Units(y, u * scale, frequency))


def snapped(values: Any) -> Any:
    """Round away the last bits, in which one problem differs from itself in other units.

    A local search magnifies even those bits, and could end at another optimum.
    """
    fractions, exponents = np.frexp(values)
    return np.ldexp(np.round(np.ldexp(fractions, _BITS)), exponents - _BITS)


def _block(block: Block, width: float, frequency: float) -> Block:
    """Return the block less its centre, its output in units of `width`, at this frequency unit."""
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
    of_outputs = np.r_[np.full(outputs - sensors, -1), np.arange(sensors)] + 1
    of_inputs = np.r_[np.full(inputs - controls, -1), np.arange(controls)] + sensors + 2
    label = sum(shape) + 2
    for block, (w, v) in zip(blocks, channels(blocks), strict=True):
        for part_w, part_v in block.parts:
            of_inputs[np.take(w, part_w)] = of_outputs[np.take(v, part_v)] = label
            label += 1
    return of_outputs, of_inputs
