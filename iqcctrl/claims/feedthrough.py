"""What passes through a loop within one instant, read from the zeros of its matrices."""

from collections.abc import Callable, Sequence

import numpy as np

from .._support.arguments import Array
from ..blocks import Block
from ..lft import LFT
from ..lft.channels import channels, smooth_outputs


def performance_channels(loop: LFT) -> tuple[list[int], list[int]]:
    """Return the indices of d and of z in ``loop.matrices(True)``."""
    (outputs, inputs), w, v = loop.performance_shape, len(loop.inputs), len(loop.outputs)
    return list(range(w, w + inputs)), list(range(v, v + outputs))


def _labels(loop: LFT) -> tuple[list[str], list[str]]:
    inputs, outputs = (
        [names[i] for i in taken] + [name for i, name in enumerate(names) if i not in taken]
        for names, taken in ((loop.system.inputs, loop.inputs), (loop.system.outputs, loop.outputs))
    )
    return inputs, outputs


def direct_path(loop: LFT) -> str | None:
    """Name a feedthrough from d to z, directly or through blocks, if there is one."""
    D, (inputs, outputs), (d, z) = loop.matrices(True)[3], _labels(loop), performance_channels(loop)
    for source in d:
        for last in reached(loop.blocks, D, [source])[::-1]:
            if len(hit := np.flatnonzero(D[z, last])):
                through = f" through the block at {inputs[last]}" * (last != source)
                return f"the feedthrough from {inputs[source]} to {outputs[z[hit[0]]]}{through}"
    return None


def first_block(loop: LFT, inputs: list[int], wanted: Callable[[Block], bool]) -> str | None:
    """Name the first uncertain block that is `wanted` and drives one of these plant inputs."""
    for block, (w, _) in zip(loop.blocks, channels(loop.blocks), strict=True):
        if block.width != 0 and wanted(block) and (common := sorted({*w} & {*inputs})):
            return f"{block} at {_labels(loop)[0][common[0]]}"
    return None


def read_by_z(loop: LFT) -> list[int]:
    return reaching(loop.blocks, loop.matrices(True)[3], performance_channels(loop)[1])


def moved_by_d(loop: LFT) -> list[int]:
    return reached(loop.blocks, loop.matrices(True)[3], performance_channels(loop)[0])


def noisy_outputs(loop: LFT) -> Array:
    """Find the outputs whose derivative may hold white noise, if d is white noise."""
    _, B, C, D = loop.matrices(True)
    noisy = np.count_nonzero(C[:, B[:, moved_by_d(loop)].any(axis=1)], axis=1) > 0
    return noisy | (D.any(axis=1) & noisy.any())


def rough_sampler(loop: LFT, performance: bool, white_noise: bool) -> str | None:
    """Say which block needs a derivative of its input that the loop does not give it."""
    if loop.discrete or not any(block.needs_derivative for block in loop.blocks):
        return None
    smooth = smooth_outputs(loop.blocks, loop.matrices(performance)[3])
    noisy = noisy_outputs(loop) if white_noise else np.zeros_like(smooth)
    for block, (_, v) in zip(loop.blocks, channels(loop.blocks), strict=True):
        for i in v if block.needs_derivative else ():
            if not smooth[i] or noisy[i]:
                cause = "white noise in its derivative" if smooth[i] else "a feedthrough"
                return (
                    f"{block} can hold one value of {_labels(loop)[1][i]}, which has {cause}; no "
                    "IQC here bounds that. Put a low-pass filter before the block"
                )
    return None


def reached(blocks: Sequence[Block], D: Array, inputs: Sequence[int]) -> list[int]:
    """Return `inputs`, and the outputs of blocks that they can change at the same instant."""
    return _closure(_parts(blocks), D, inputs)


def reaching(blocks: Sequence[Block], D: Array, outputs: Sequence[int]) -> list[int]:
    """Return the plant's inputs that can change `outputs` at the same instant."""
    found = _closure([(v, w) for w, v in _parts(blocks)], D.T, outputs)
    return np.flatnonzero(D[found].any(axis=0)).tolist()


def _parts(blocks: Sequence[Block]) -> list[tuple[list[int], list[int]]]:
    """Return w and v of each piece of a block that can pass anything on."""
    return [
        ([w[i] for i in outputs], [v[i] for i in inputs])
        for block, (w, v) in zip(blocks, channels(blocks), strict=True)
        if block.width != 0 or block.nominal.any()
        for outputs, inputs in block.parts
    ]


def _closure(parts: list[tuple[list[int], list[int]]], D: Array, start: Sequence[int]) -> list[int]:
    found, before = set(start), -1
    while len(found) > before:
        before, moved = len(found), np.count_nonzero(D[:, sorted(found)], axis=1)
        found.update(i for given, taken in parts if moved[taken].any() for i in given)
    return sorted(found)
