"""The multipliers of one iteration, each as a filter on its own block's channels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, orth

from .._support.arguments import Array
from ..blocks import Block, NormBounded
from ..lft.channels import channels, smooth_outputs
from ..lti.cayley import cayley
from ..multipliers import IQC, Form, Setting, SmallGain
from ..multipliers.selection import Term
from ..solvers.backends import automatic
from ..solvers.problem import Inequality
from ..solvers.sdp import most_feasible_point
from .open_loop import OpenLoop
from .poles import channel_count, reference_block, resolved
from .systems import AXIS, distinct_poles

#: A multiplier may dip between the frequencies at which its cones are kept. These fractions of its
#: starting weights are then added in turn.
BLENDS = (0.0, 1e-9, 1e-7, 1e-5, 1e-3, 1e-1)
#: No stability margin is sought beyond this, where the controller would only grow stiff.
MOST_MARGIN = 1e3
# For the same reason, one iteration lowers a gain by no more than this factor.
_MOST_FALL = 1e6
# dv/dt is rolled off this far above the band, which makes Popov's multiplier proper.
_ROLL_OFF = 10
# The spacing of the frequencies at which a multiplier's own cones are kept; see `Contour.grid`.
_CONE_STEP = 0.2
# A parabola stays positive between samples that exceed an eighth of their second difference.
_BEND = 0.2
# Weights that move the cones by less than this fraction, as a parameter's G does, start at zero.
_RANK_TOLERANCE = 1e-10
# A delay that grows by this fraction is still what its linearisation says.
_LINEAR = 0.03


@dataclass(frozen=True, eq=False)
class BlockScaling:
    """A block's multipliers: the form on the plant's `outputs` and `inputs`, in that order."""

    form: Form
    outputs: Array
    inputs: Array
    #: Stacks of matrices, linear in the weights, that have to be positive definite.
    cones: list[Array]
    #: `terms` at the frequencies of the cones.
    shapes: Array
    #: The size of w for a unit of v.
    width: float
    #: The form is that of the block grown by this factor.
    base: float
    #: The margin at which the block stops growing.
    cap: float
    #: Whether a factor on its input is exactly what growing the block does.
    affine: bool

    @property
    def size(self) -> int:
        return self.cones[0].shape[3]

    def factor(self, margin: float) -> float:
        """Return the factor on the block's input that stands for growing it to `margin`."""
        return min(margin, self.cap) / self.base

    def terms(self, frequencies: Array) -> Array:
        """Return Π for each weight on its own, shaped (frequencies, signals, signals, weights)."""
        return _terms(self.form, self.size, frequencies)

    @cached_property
    def start(self) -> Array:
        """Weights deep inside the cones, for which Π is about -1 on the block's output."""
        rows = np.concatenate([cone.reshape(-1, self.size) for cone in self.cones])
        seen = orth(np.r_[rows.real, rows.imag].T, _RANK_TOLERANCE)
        cones = [cone @ seen for cone in self.cones]
        found = most_feasible_point(cones, automatic, anchors=len(cones[0])).y
        if found is None:
            raise ArithmeticError("the multipliers do not bound their block")
        return seen @ found / self.magnitude(seen @ found)

    def magnitude(self, weights: Array) -> float:
        """Return the mean of -Π on the block's output."""
        return float(np.einsum("kii->ki", self.cones[0] @ weights).real.mean())

    def blended(self, weights: Array, fraction: float) -> Array:
        return weights + fraction * self.magnitude(weights) * self.start


@dataclass(frozen=True, eq=False)
class Scalings:
    """Each block's multipliers and then the performance block's, with weights for each."""

    parts: list[BlockScaling]
    weights: Array
    #: What `scalings` made them from.
    band: Array | None
    gain: float | None

    @cached_property
    def places(self) -> list[slice]:
        ends = np.cumsum([0, *(part.size for part in self.parts)]).tolist()
        return list(map(slice, ends, ends[1:]))

    @property
    def most_margin(self) -> float:
        return MOST_MARGIN if self.gain is None else _MOST_FALL

    def blended(self, fraction: float) -> Array:
        pairs = zip(self.parts, self.places, strict=True)
        return np.concatenate([part.blended(self.weights[own], fraction) for part, own in pairs])

    def are_valid_at(self, margin: float) -> bool:
        """Whether each block that was linearised about a margin is still near it."""
        return all(p.affine or abs(math.log(p.factor(margin))) < _LINEAR for p in self.parts)


def scalings(
    plant: OpenLoop, terms: Sequence[Term], band: Array | None, margin: float, gain: float | None
) -> Scalings:
    """Return multipliers whose poles are quantiles of `band`, or static ones if it is None.

    At a margin of s the blocks have grown by s. With a `gain` they stop at 1, and the gain is
    ``gain / s``.
    """
    cap = math.inf if gain is None else 1.0
    D, places, parts = plant.system[3], channels(plant.blocks), []
    smooth, hidden = smooth_outputs(plant.blocks, D), D.shape[1] - plant.shape[0]
    count = channel_count(plant.blocks)
    for index, (block, (w, v)) in enumerate(zip(plant.blocks, places, strict=True)):
        if block.width == 0:
            continue
        base = 1.0
        if not block.grows_affinely:  # such as a delay, which is linearised about its length
            base = max(min(margin, cap), plant.discrete / getattr(block, "max_delay", math.inf))
            block = block.scaled(base, plant.discrete)
        setting = Setting(plant.discrete, smooth=tuple(smooth[v].tolist()))
        poles = None if index == reference_block(plant.blocks, gain is None) else band
        own = (resolved(t, block, poles, count, plant.discrete) for i, t in terms if i == index)
        iqcs = [iqc for term in own for iqc in term.iqcs(block, setting)]
        extra = sum(iqc.hidden for iqc in iqcs)
        fast = _ROLL_OFF * (plant.band if band is None else band)[-1]
        form, cones, shapes = _joined(iqcs, block, plant.discrete, fast)
        inputs, hidden = np.r_[w, hidden : hidden + extra], hidden + extra
        width = block.width if math.isfinite(block.width) else 1.0
        parts.append(
            BlockScaling(
                form, np.array(v), inputs, cones, shapes, width, base, cap, block.grows_affinely
            )
        )
    if gain is not None:
        z, d = plant.performance_channels
        block = NormBounded(1, shape=(len(d), len(z)))
        form, cones, shapes = _joined(SmallGain().iqcs(block, Setting(False)), block, False, 1.0)
        parts.append(BlockScaling(form, z, d, cones, shapes, 1.0, gain, math.inf, True))
    return Scalings(parts, np.concatenate([part.start for part in parts]), band, gain)


def _terms(form: Form, size: int, frequencies: Array) -> Array:
    inequality = Inequality(form, AXIS, size, np.eye(form.D.shape[1]))
    return inequality.quadratics(inequality.outputs(frequencies))


def _continuous(form: Form, discrete: bool) -> Form:
    if not discrete:
        return form
    A, B, C, D = cayley((form.A, form.B, form.C, form.D), 2)
    return replace(form, A=A, B=B, C=C, D=D)


def _grid(form: Form) -> Array:
    return AXIS.grid(distinct_poles(form.A), _CONE_STEP) if len(form.A) else np.zeros(1)


def _joined(
    iqcs: Sequence[IQC], block: Block, discrete: bool, fast: float
) -> tuple[Form, list[Array], Array]:
    """Return the sum of `iqcs` as one form on (v, w - centre v, hidden signals), and its cones.

    The first cone makes the form negative where v is zero, as the H∞ step needs.
    """
    (driven, read), size = block.shape, sum(iqc.size for iqc in iqcs)
    signals = np.eye(read + driven + sum(iqc.hidden for iqc in iqcs))
    v, w, hidden = np.split(signals, [read, read + driven])
    forms, cones, sides, first, rows = [], [], [], 0, 0
    for iqc in iqcs:
        form, own = _continuous(iqc.form, discrete), np.eye(iqc.size, size, first)
        read_by_filter = np.r_[
            v, w + block.centre @ v, fast * v[: read * iqc.derivative], hidden[: iqc.hidden]
        ]
        A, B, C, D = form.A, form.B @ read_by_filter, form.C, form.D @ read_by_filter
        if iqc.derivative:  # dv/dt is nearly fast (v - x), for a fast lag x of v
            lag = np.s_[:, read + driven : 2 * read + driven]
            A = np.block(
                [[A, -fast * form.B[lag]], [np.zeros((read, len(A))), -fast * np.eye(read)]]
            )
            B, C = np.r_[B, fast * v], np.c_[C, -fast * form.D[lag]]
        places = form.weight + first, form.row + rows, form.column + rows
        forms.append(Form(A, B, C, D, *places, form.coefficient))
        cones.append((np.r_[np.eye(iqc.size)[iqc.nonnegative], iqc.linear] @ own)[:, None, None])
        sides += [(_continuous(side, discrete), own) for side in iqc.positive]
        first, rows, hidden = first + iqc.size, rows + len(C), hidden[iqc.hidden :]
    whole = Form(
        **{
            name: (block_diag if name in "AC" else _stacked)(*(vars(form)[name] for form in forms))
            for name in vars(forms[0])
        }
    )
    grid = _grid(whole)
    shapes = _terms(whole, size, grid)
    for side, own in sides:
        cones.append(_between(_terms(side, len(own), grid if len(side.A) else grid[:1])) @ own)
    cones = [_between(-shapes[:, read:, read:]), *(cone for cone in cones if len(cone))]
    return whole, cones, shapes


def _between(samples: Array) -> Array:
    """Lower each sample by its curvature, so that nothing dips between positive ones."""
    lowered = samples.copy()
    lowered[1:-1] -= _BEND * np.diff(samples, 2, axis=0)
    return lowered


def _stacked(*arrays: Array) -> Array:
    return np.concatenate(arrays)
