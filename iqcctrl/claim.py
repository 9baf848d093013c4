"""What is claimed about a loop, and the constraints and hypotheses that go with it.

The search and the check both start from these definitions, and share nothing after them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.sparse.csgraph import connected_components

from ._arguments import Array
from .blocks import Block
from .loop import Loop
from .multipliers import IQC, Setting
from .multipliers.screen import concave, goes_negative, graph, refuted, sweep
from .multipliers.selection import Term
from .response import Contour

Kind = Literal["stability", "rate", "margin", "gain"]
Theorem = Literal["dissipativity", "homotopy"]


@dataclass(frozen=True)
class Claim:
    """The loop is stable, converges at a rate, has a margin, or has at most a gain."""

    kind: Kind
    value: float | None = None

    @property
    def rate(self) -> float | None:
        return self.value if self.kind == "rate" else None

    @property
    def gain(self) -> float | None:
        return self.value if self.kind == "gain" else None

    @property
    def factor(self) -> float | None:
        return self.value if self.kind == "margin" else None

    def blocks(self, loop: Loop) -> tuple[Block, ...]:
        """Return the blocks that the claim is about: for a margin, the grown ones."""
        if self.factor is None:
            return loop.blocks
        return tuple(block.scaled(self.factor, loop.discrete) for block in loop.blocks)

    def describe(self, discrete: bool) -> str:
        if self.kind == "rate":
            decay = "ρ^k" if discrete else "exp(-αt)"
            return f"the state decays like {decay} with {'ρ' if discrete else 'α'} = {self.value!r}"
        if self.kind == "margin":
            return f"the loop is stable with every block's range grown by {self.value!r}"
        if self.kind == "gain":
            return f"the loop is stable and its L2 gain is at most {self.value!r}"
        return "the loop is stable"


@dataclass(frozen=True)
class Constraint:
    """An IQC in its place: `v` and `w` index the block's signals among those of all blocks."""

    iqc: IQC
    term: Term
    block: Block
    setting: Setting
    v: list[int]
    w: list[int]
    weights: slice

    @property
    def needs_star_condition(self) -> bool:
        return self.term[1].assumed and not self.block.star_shaped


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


def _smooth(blocks: Sequence[Block], D: Array) -> Array:
    """Find the outputs that depend on the state alone, once the fixed gains are closed."""
    quiet = np.zeros(D.shape[1], dtype=bool)
    for _ in range(len(blocks) + 1):
        smooth = np.count_nonzero(D[:, ~quiet], axis=1) == 0
        for block, (w, v) in zip(blocks, channels(blocks), strict=True):
            quiet[w] = block.width == 0 and (smooth[v].all() or not block.nominal.any())
    return smooth


def rough_outputs(loop: Loop, claim: Claim, index: int) -> list[str]:
    """Return the labels of the inputs of block `index` that have no derivative."""
    smooth = _smooth(loop.blocks, loop.matrices(claim.kind == "gain")[3])
    own = channels(loop.blocks)[index][1]
    return [loop.system.outputs[loop.outputs[v]] for v in own if not smooth[v]]


def constraints(
    loop: Loop, claim: Claim, terms: Sequence[Term], theorem: Theorem, *, exact: bool = False
) -> list[Constraint]:
    """Return the IQCs of `terms` that `theorem` can use, in the order of their weights."""
    blocks, hard = claim.blocks(loop), theorem == "dissipativity"
    places = channels(blocks)
    smooth = None if loop.discrete else _smooth(blocks, loop.matrices(claim.kind == "gain")[3])
    found, start = [], 0
    for index, multiplier in terms:
        block, (w, v) = blocks[index], places[index]
        if block.width == 0:
            continue
        grown = claim.factor is not None and multiplier.assumed
        growth = (claim.factor or 1.0, loop.blocks[index].centre) if grown else None
        derivatives = None if smooth is None else tuple(smooth[v].tolist())
        setting = Setting(loop.discrete, claim.rate, exact, hard, derivatives, growth)
        for iqc in multiplier.iqcs(block, setting):
            if iqc.hard or not hard:
                weights = slice(start, start + iqc.size)
                found.append(Constraint(iqc, (index, multiplier), block, setting, v, w, weights))
                start = weights.stop
    return found


def terms_in_use(
    loop: Loop, claim: Claim, terms: Sequence[Term], theorem: Theorem
) -> tuple[Term, ...]:
    """Return `terms` without those that state nothing here, such as Popov's under feedthrough."""
    return tuple(dict.fromkeys(c.term for c in constraints(loop, claim, terms, theorem)))


def algebraic_loop(loop: Loop, claim: Claim) -> tuple[Loop | None, bool]:
    """Return the static loop whose stability shows the homotopy to be well-posed, if one is needed.

    It holds the blocks that feed back on themselves without passing a state, and the unbounded
    ones. The flag says that an opaque block is in such a cycle, which then has to be assumed.
    """
    blocks, D = claim.blocks(loop), loop.matrices(False)[3]
    places = channels(blocks)
    feeds = np.array([[D[v][:, w].any() for w, _ in places] for _, v in places], dtype=bool)
    feeds = feeds.reshape(len(blocks), len(blocks))
    unbounded = [block.width == np.inf for block in blocks]
    if not np.tril(feeds).any() and not any(unbounded):
        return None, False
    _, group = connected_components(feeds, connection="strong")
    inside = feeds & (group == group[:, None])
    assumed = {group[i] for i, block in enumerate(blocks) if block.opaque and inside[i].any()}
    kept = [i for i in range(len(blocks)) if inside[i].any() or unbounded[i]]
    kept = [i for i in kept if group[i] not in assumed]
    if not kept:
        return None, bool(assumed)
    gain = np.block([[D[places[i][1]][:, places[j][0]] * inside[i, j] for j in kept] for i in kept])
    instantaneous = [blocks[i].instantaneous(loop.discrete) for i in kept]
    return Loop(gain, instantaneous, dt=loop.system.dt), bool(assumed)


def star_condition(constraint: Constraint, weights: Array) -> bool:
    """Sweep a user's Π for what makes it hold along the homotopy.

    That is so if it holds at the nominal gain and is concave in w. The IQC must be in floats.
    """
    form, block = constraint.iqc.form, constraint.block
    if constraint.iqc.derivative or constraint.iqc.hidden:
        return False
    psi, M = _swept(constraint), form.middle(weights)
    return concave(psi, M, block.shape[0]) and not goes_negative(
        psi, M, graph(block.nominal), 1e-12
    )


def holds_when_shrunk(constraint: Constraint, weights: Array, theorem: Theorem) -> bool:
    """Whether a user's IQC also covers its block shrunk towards the centre, as a margin needs.

    The star condition gives a hard IQC only where Ψ is static.
    """
    usable = theorem == "homotopy" or not len(constraint.iqc.form.A)
    return usable and star_condition(constraint, weights)


def is_refuted(constraint: Constraint, weights: Array) -> bool:
    """Whether a constant gain in the block's class violates a user's IQC, given in floats."""
    iqc = constraint.iqc
    if iqc.derivative or iqc.hidden:
        return False
    return refuted(_swept(constraint), iqc.form.middle(weights), constraint.block.extremes)


def _swept(constraint: Constraint) -> Array:
    return sweep(constraint.iqc.form, Contour(constraint.setting.discrete, constraint.setting.rate))
