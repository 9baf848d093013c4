"""The inequalities that a claim has besides that of dissipation: bounds on V, and white noise.

Like the constraints, these are definitions from which both the search and the check start. A form
is paired with the number of its filter: the constraints', then those made here, then the claim's.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ..blocks import Block, Gradient, Interval, Polytopic
from ..lft import LFT
from ..lft.channels import channels, free_inputs
from ..multipliers import Form, Setting
from ..multipliers.pointwise import pointwise
from .base import Claim
from .constraints import Constraint
from .feedthrough import moved_by_d, performance_channels, reaching
from .supply import Performance

Forms = list[tuple[int, Form]]
#: A block's position, the block on some of its channels, and their w and v.
Piece = tuple[int, Block, list[int], list[int]]

# Blocks with up to this many channels in all are also bounded as one; each doubles the vertices.
_MOST_TOGETHER = 4


@dataclass(frozen=True, eq=False)
class Bound:
    """``form + known + running / discount <= V``, for every state and value of `inputs`."""

    form: Form
    #: IQCs that hold at each instant, with weights of their own.
    known: Forms
    #: Hard IQCs of the dissipation inequality, whose sums are continued by one step.
    running: Forms
    discount: Any
    #: The free inputs that any of these can read.
    inputs: list[int]


@dataclass(frozen=True, eq=False)
class Noise:
    """Summed over the `sources`, what each adds to V and `forms` is below ``weight * level``."""

    sources: list[int]
    #: The free inputs, and the constraints with hidden signals, that can follow the noise at once.
    followers: list[int]
    hidden: list[int]
    forms: Forms
    #: Its place among the claim's weights.
    weight: int
    level: Any


@dataclass(frozen=True, eq=False)
class AuxiliaryInequalities:
    #: Static IQCs that only these inequalities use. Their weights come before the claim's.
    constraints: list[Constraint] = field(default_factory=list)
    bounds: list[Bound] = field(default_factory=list)
    noise: Noise | None = None
    #: How many of the first `constraints` are in the dissipation inequality instead.
    joined: int = 0


def auxiliary_inequalities(
    loop: LFT,
    claim: Claim,
    found: Sequence[Constraint],
    performance: Performance | None,
    *,
    exact: bool = False,
) -> AuxiliaryInequalities:
    """Return what `performance` asks besides the dissipation inequality."""
    if performance is None:
        return AuxiliaryInequalities()
    if claim.white_noise != bool(performance.noise):
        raise ValueError("a claim's supply must call allow_noise just if it has white_noise")
    blocks, D = claim.blocks(loop), loop.matrices(True)[3]
    setting, free = Setting(loop.discrete, claim.rate, exact, True), free_inputs(blocks, D.shape[1])
    d, z = performance_channels(loop)
    added: list[Constraint] = []

    def known(inputs: Sequence[int], apart: bool = True) -> Forms:
        """Return new pointwise IQCs on the memoryless blocks that drive `inputs`."""
        first = len(found) + len(added)
        pieces: list[Piece] = []
        for index, (w, v) in enumerate(channels(blocks)):
            block, own = blocks[index], [k for k, i in enumerate(w) if i in inputs]
            if not own or not block.memoryless or block.width == 0:
                continue
            if isinstance(block, Interval):
                block, own = _restricted(block, own)
                w, v = [w[k] for k in own], [v[k] for k in own]
            pieces.append((index, block, w, v))
        for index, block, w, v in pieces * apart + _together(pieces):
            for term in pointwise(block, loop.system.dt):
                for iqc in term.iqcs(block, setting):
                    start = sum(c.iqc.size for c in [*found, *added])
                    weights = slice(start, start + iqc.size)
                    added.append(Constraint(iqc, (index, term), block, setting, v, w, weights))
        return [(i, c.iqc.form) for i, c in enumerate([*found, *added]) if i >= first]

    bounds, joined = [], len(known(free, apart=False)) if claim.terminal else 0
    for form in performance.below_storage:
        used = (form.D[np.unique(form.row)] != 0).any(axis=0)
        outputs = np.array(z)[used[: len(z)]].tolist()
        inputs: set[int] = set(np.array(d)[used[len(z) :]].tolist())
        running: Forms = []
        for _ in range(len(blocks) + 1):  # an IQC that is added reads its whole block
            inputs |= {*reaching(blocks, D, outputs)}
            inputs |= _partners(blocks, inputs)
            chosen = [i for i, c in enumerate(found) if loop.discrete and _runs_on(c, inputs)]
            running = [(i, found[i].iqc.form) for i in chosen]
            inputs |= {k for i in chosen for k in found[i].w}
            outputs += [k for i in chosen for k in found[i].v]
        discount = setting.level**2 if loop.discrete else 1
        read = sorted(inputs & {*free})
        bounds.append(Bound(form, known(read), running, discount, read))

    if not performance.noise:
        return AuxiliaryInequalities(added, bounds, None, joined)
    moved = moved_by_d(loop)
    followers, hidden = [i for i in moved if i in free and i not in d], []
    if loop.discrete:
        hidden = [i for i, c in enumerate(found) if {*c.w} & {*moved}]
        forms = [(i, c.iqc.form) for i, c in enumerate([*found, *added[:joined]])]
        forms.append((len(found) + len(added), performance.iqc.form))
    else:
        forms = [(i, c.iqc.curvature) for i, c in enumerate(found) if c.iqc.curvature]
        forms += known(followers)
    return AuxiliaryInequalities(
        added, bounds, Noise(d, followers, hidden, forms, *performance.noise), joined
    )


def _together(pieces: list[Piece]) -> list[Piece]:
    """Return several scalar gains as one polytope, whose multipliers can couple them."""
    scalar = [
        (index, block, w, v)
        for index, block, w, v in pieces
        if isinstance(block, Interval) and block.shape == (1, 1) and block.width < np.inf
    ]
    if not 1 < len(scalar) <= _MOST_TOGETHER:
        return []
    vertices = [block_diag(*gains) for gains in product(*(piece[1].extremes for piece in scalar))]
    w, v = [piece[2][0] for piece in scalar], [piece[3][0] for piece in scalar]
    return [(scalar[0][0], Polytopic(vertices), w, v)]


def _runs_on(constraint: Constraint, inputs: set[int]) -> bool:
    """Whether only the running sum of this IQC says anything about `inputs` now."""
    iqc, drives = constraint.iqc, bool(inputs & {*constraint.w})
    return drives and iqc.hard and not iqc.hidden and not constraint.block.memoryless


def _partners(blocks: Sequence[Block], inputs: set[int]) -> set[int]:
    """Return all outputs of each piece of a block that drives one of `inputs`."""
    pieces = (
        {w[k] for k in outputs}
        for block, (w, _) in zip(blocks, channels(blocks), strict=True)
        for outputs, _ in block.parts
    )
    return {i for piece in pieces if piece & inputs for i in piece}


def _restricted(block: Interval, own: list[int]) -> tuple[Block, list[int]]:
    """Return the block on the pieces that hold the channels `own`, and those pieces' channels."""
    pieces = [outputs for outputs, _ in block.parts if {*outputs} & {*own}]
    kept = [k for piece in pieces for k in piece]
    count = {"evaluations" if isinstance(block, Gradient) else "size": len(pieces)}
    return block._replace(shape=(len(kept), len(kept)), **count), kept
