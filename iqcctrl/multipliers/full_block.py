"""Full-block multipliers."""

from itertools import product

import numpy as np

from .._support.arguments import Array
from ..blocks import Block, Interval, Polytopic, SectorBounded, SlopeRestricted
from .base import BuiltIn
from .forms import IQC, Builder, Setting, stack

_MOST_CHANNELS = 8


class FullBlock(BuiltIn):
    """Any static quadratic form in (v, w) that is nonnegative at the vertices and concave between.

    For `Polytopic` it is concave in w. For scalar nonlinearities side by side, whose gains fill a
    box, it is concave in each ``w[i]`` alone. So it holds at every instant, and at every rate.
    A box needs finite bounds and at most 8 channels.

    Examples
    --------
    >>> import control as ct, iqcctrl as iqc
    >>> loop = iqc.Loop(ct.tf(1, [1, 1]), iqc.Polytopic([-5, 0.9]))
    >>> iqc.analyze(loop, iqc.FullBlock()).certified
    True
    """

    bounds_gain = True

    @classmethod
    def recommended(cls, block: Block) -> bool:
        side_by_side = isinstance(block, SectorBounded | SlopeRestricted) and 1 < block.size <= 5
        return side_by_side or isinstance(block, Polytopic)

    def objection(self, block: Block, dt: float | bool | None, rated: bool) -> str | None:
        if isinstance(block, Polytopic):
            return None
        if not isinstance(block, Interval) or any(len(w) > 1 for w, _ in block.parts):
            return "the block's gain does not lie in a polytope"
        if np.isinf(block.upper) or len(_scalars(block)) > _MOST_CHANNELS:
            return f"it needs finite bounds and at most {_MOST_CHANNELS} channels; use Sector()"
        return None

    def iqcs(self, block: Block, setting: Setting) -> list[IQC]:
        builder = Builder(block, setting)
        outputs, inputs = block.shape
        if isinstance(block, Interval):
            reading, change = builder.v, builder.sector_signals()[0]
            concave = _scalars(block)
            corners = product((0.0, 1.0), repeat=len(concave))
            spread = np.array([np.isin(range(inputs), channels) for channels in concave])
            vertices: list[Array] = [setting.number(np.diag(c @ spread)) for c in corners]
        else:
            assert isinstance(block, Polytopic)
            base, (w_units, v_units) = setting.number(block.nominal), block.units
            out, into = (setting.number(np.diag(u)) for u in (1 / (w_units * block.width), v_units))
            change = out @ (builder.w - base @ builder.v)
            reading = np.diag(1 / setting.number(v_units)) @ builder.v
            concave = [list(range(outputs))]
            vertices = [out @ (setting.number(vertex) - base) @ into for vertex in block.hull]
        M, z = builder.symmetric(inputs + outputs), stack([reading, change])
        builder.add_matrix(M, z, z)
        for vertex in vertices:
            side = builder.positive()
            v = side.input(inputs)
            graph = stack([v, vertex @ v])
            side.add_matrix(M, graph, graph)
        for channels in concave:
            side = builder.positive()
            w, index = side.input(len(channels)), np.add(channels, inputs)
            side.add_matrix(M[np.ix_(index, index)], w, w, -1)
        return [builder.finish(hard=True, storage=())]


def _scalars(block: Interval) -> list[list[int]]:
    """Return the channels that each independent scalar gain multiplies."""
    return [channels for evaluations in block.functions for channels in evaluations]
