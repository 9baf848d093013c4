"""Which of the plant's signals belong to which block."""

from collections.abc import Sequence

import numpy as np

from .._support.arguments import Array
from ..blocks import Block


def channels(blocks: Sequence[Block]) -> list[tuple[list[int], list[int]]]:
    """Return the indices of w and of v for each block."""
    found, w, v = [], 0, 0
    for outputs, inputs in (block.shape for block in blocks):
        found.append((list(range(w, w + outputs)), list(range(v, v + inputs))))
        w, v = w + outputs, v + inputs
    return found


def free_inputs(blocks: Sequence[Block], count: int) -> list[int]:
    """Return the plant inputs that are not driven by a block that is one fixed gain."""
    fixed = {
        i for b, (w, _) in zip(blocks, channels(blocks), strict=True) if b.width == 0 for i in w
    }
    return [index for index in range(count) if index not in fixed]


def smooth_outputs(blocks: Sequence[Block], D: Array) -> Array:
    """Find the outputs that depend on the state alone, once the fixed gains are closed."""
    quiet = np.zeros(D.shape[1], dtype=bool)
    for _ in range(len(blocks) + 1):
        smooth = np.count_nonzero(D[:, ~quiet], axis=1) == 0
        for block, (w, v) in zip(blocks, channels(blocks), strict=True):
            quiet[w] = block.width == 0 and (smooth[v].all() or not block.nominal.any())
    return smooth
