"""A plant wired to blocks."""

import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import control as ct
import numpy as np

from .._support.arguments import Matrices
from ..blocks import Block
from ..lti.system import System, as_system
from ..multipliers import IQCMultiplier
from .closing import close_loop

Signals = str | int | Sequence[Any] | None
Multipliers = IQCMultiplier | Sequence[IQCMultiplier | None] | None


class Loop:
    """A linear plant in feedback with blocks, ``w = Δ(v)``, with no minus sign.

    Parameters
    ----------
    plant : LTI system, tuple or array_like
        A python-control or scipy.signal system, ``(A, B, C, D)``, ``(num, den)``, or a constant
        gain.
    blocks : Block or sequence of Block
        They take the plant's leading inputs and outputs, in order.
    inputs, outputs : str, int or sequence of them, optional
        The plant inputs that the blocks drive and the outputs that they read, by label or index.
        Several blocks may read one output. The remaining inputs and outputs are the performance
        channels.
    dt : float or True, optional
        The timebase of a plant given as arrays; continuous time by default.
    multipliers : IQCMultiplier or list, optional
        What a question uses when it is given none; chosen automatically by default.

    Attributes
    ----------
    plant : control.StateSpace
        A copy of the plant.
    blocks : tuple of Block
    inputs, outputs : tuple of int
        The indices of w and v among the plant's inputs and outputs.

    Examples
    --------
    >>> import control as ct, iqcctrl as iqc
    >>> loop = iqc.Loop(ct.tf(1, [1, 2]), iqc.NormBounded(1))
    >>> iqc.analyze(loop).certified
    True
    """

    def __init__(
        self,
        plant: Any,
        blocks: Block | Sequence[Block],
        *,
        inputs: Signals = None,
        outputs: Signals = None,
        dt: float | bool | None = None,
        multipliers: Multipliers = None,
    ) -> None:
        system = as_system(plant, "plant", dt)
        self._system = replace(system, dt=system.dt or 0)
        self._blocks = _as_blocks(blocks)
        for block in self._blocks:
            block.check_timebase(self.discrete)
        driven, read = (sum(block.shape[axis] for block in self._blocks) for axis in (0, 1))
        self._inputs = _select("inputs", inputs, system.inputs, driven)
        self._outputs = _select("outputs", outputs, system.outputs, read)
        self.multipliers = multipliers

    @property
    def plant(self) -> ct.StateSpace:
        return self._system.to_control()

    @property
    def system(self) -> System:
        """The plant as plain arrays."""
        return self._system

    @property
    def blocks(self) -> tuple[Block, ...]:
        return self._blocks

    @property
    def inputs(self) -> tuple[int, ...]:
        return self._inputs

    @property
    def outputs(self) -> tuple[int, ...]:
        return self._outputs

    @property
    def discrete(self) -> bool:
        return bool(self._system.dt)

    @property
    def performance_shape(self) -> tuple[int, int]:
        """How many outputs and inputs no block takes."""
        outputs, inputs = self._system.D.shape
        return outputs - len(set(self._outputs)), inputs - len(self._inputs)

    def matrices(self, performance: bool) -> Matrices:
        """Return A, B, C, D with w and v first, then the performance channels if asked for."""
        system = self._system
        columns, rows = list(self._inputs), list(self._outputs)
        if performance:
            columns += [i for i in range(len(system.inputs)) if i not in self._inputs]
            rows += [i for i in range(len(system.outputs)) if i not in self._outputs]
        return system.A, system.B[:, columns], system.C[rows], system.D[rows][:, columns]

    def close(self, members: Any) -> ct.InputOutputSystem:
        """Close the loop with a concrete member of each block.

        Parameters
        ----------
        members : sequence
            One per block, such as ``result.witness``: a number, a matrix, an LTI system, a
            function ``f(v)`` or ``f(t, v)``, or a python-control static nonlinearity. For a
            `Delay`, a number is the delay; in continuous time it becomes an eighth-order Padé
            approximant. If it has a `max_rate`, a function is τ(t). For `Sampling`, give a period
            or a list of instants from 0. Members are not checked against their classes.

        Returns
        -------
        control.StateSpace or control.NonlinearIOSystem
            Linear if all members are. Its inputs and outputs are the performance channels; where
            there are none, the input is added to w and the output is v. The plant's states lead.

        Examples
        --------
        >>> import control as ct, iqcctrl as iqc
        >>> iqc.lure(ct.tf(1, [1, 1]), iqc.saturation()).close([0.5]).poles().real.tolist()
        [-1.5]
        """
        return close_loop(self._system, self._blocks, self._inputs, self._outputs, members)

    def __repr__(self) -> str:
        time = "discrete" if self.discrete else "continuous"
        return f"<Loop: {len(self._system.A)} states, {time} time, blocks {list(self._blocks)}>"


def lure(plant: Any, blocks: Block | Sequence[Block], *, dt: float | bool | None = None) -> Loop:
    """Return the classical negative-feedback loop, ``v = -G w`` with ``w = Δ(v)``.

    Parameters
    ----------
    plant : LTI system, tuple or array_like
        G, in any form that `Loop` takes.
    blocks : Block or sequence of Block
        They take the leading inputs and outputs of G; only those inputs change sign.
    dt : float or True, optional
        The timebase of a plant given as arrays.

    Returns
    -------
    Loop

    Examples
    --------
    >>> import control as ct, iqcctrl as iqc
    >>> iqc.lure(ct.tf(1, [1, 1]), iqc.saturation())
    <Loop: 1 states, continuous time, blocks [SlopeRestricted(0, 1, odd=True)]>
    """
    loop = Loop(plant, blocks, dt=dt)
    system = loop.system
    signs = np.where(np.arange(len(system.inputs)) < len(loop.inputs), -1.0, 1.0)
    return Loop(replace(system, B=system.B * signs, D=system.D * signs), loop.blocks)


def _as_blocks(blocks: Any) -> tuple[Block, ...]:
    listed = tuple(blocks) if isinstance(blocks, list | tuple) else (blocks,)
    for block in listed:
        if not isinstance(block, Block):
            raise TypeError(
                f"blocks must be a block, such as SlopeRestricted(0, 1), or a list of blocks; "
                f"got {block!r}"
            )
    return listed


def _select(name: str, chosen: Signals, labels: tuple[str, ...], count: int) -> tuple[int, ...]:
    if chosen is None:
        if count > len(labels):
            raise ValueError(
                f"sizes do not match: the blocks need {count} plant {name}, but the plant has "
                f"{len(labels)}; check each block's size or shape"
            )
        return tuple(range(count))
    indices = _indices(name, chosen, labels)
    driven = name == "inputs"  # an output can be read twice, but an input has one source
    if len(indices) != count or (driven and len(set(indices)) != count):
        raise ValueError(
            f"{name} must name {count} {'different ' * driven}signals to match the blocks' sizes, "
            f"got {[labels[i] for i in indices]}; choose from {list(labels)}"
        )
    return tuple(indices)


def _indices(name: str, chosen: Any, labels: tuple[str, ...]) -> list[int]:
    if isinstance(chosen, np.ndarray | np.generic):
        chosen = chosen.tolist()
    if isinstance(chosen, float) and chosen.is_integer():
        chosen = int(chosen)
    if isinstance(chosen, str):
        chosen = chosen if chosen in labels else chosen.rstrip()  # MATLAB pads rows of text
        found = [i for i, label in enumerate(labels) if label == chosen]
        found = found or [i for i, label in enumerate(labels) if label.startswith(chosen + "[")]
    elif isinstance(chosen, numbers.Integral) and not isinstance(chosen, bool):
        found = [int(chosen) % len(labels)] if -len(labels) <= int(chosen) < len(labels) else []
    elif isinstance(chosen, list | tuple | range):
        return [index for item in chosen for index in _indices(name, item, labels)]
    else:
        raise TypeError(f"{name} must hold signal labels or indices, got {chosen!r}")
    if not found:
        raise ValueError(
            f"{name}: the plant has no signal {chosen!r}; choose from {list(labels)}, "
            f"or an index below {len(labels)}"
        )
    return found
