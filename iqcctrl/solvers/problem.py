"""One solver-neutral problem from a loop, its multipliers and a claim."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._support.arguments import Array
from ..claims import Claim, Theorem
from ..claims.auxiliary import auxiliary_inequalities
from ..claims.constraints import Constraint, constraints
from ..lft.channels import free_inputs
from ..loop import Loop
from ..lti.contour import Contour
from ..lti.response import Response
from ..multipliers import Form
from ..multipliers.selection import Term
from .scaled_plant import ScaledPlant

# Cones are cheap to satisfy strictly, so they are asked for only this share of the margin.
_CONE_SHARE = 0.1
# A feedthrough this small beside the state's terms is the rounding of a zero.
_UNEXCITED = 1e-13


@dataclass(eq=False)
class Inequality:
    """The demand that ``z* M(θ) z < 0`` all along `contour`, for ``z = form(plant(u))``.

    By the KYP lemma that is an LMI in θ and a symmetric P. The plant's inputs are ``inputs @ u``;
    the filter reads the plant's outputs and then ``direct @ u``. Side constraints have no plant.
    """

    form: Form
    contour: Contour
    size: int
    direct: Array
    plant: Response | None = None
    inputs: Array | None = None
    #: For a side constraint: the weights of its IQC that are in the main inequality, and the rest.
    kin: tuple[Array, Array] | None = None
    #: For each state of the filter, the natural size of its block's input.
    filter_units: Array | float = 1.0

    @property
    def order(self) -> int:
        return len(self.form.A) + (len(self.plant.A) if self.plant else 0)

    @cached_property
    def _filter(self) -> Response:
        return Response(self.form.A, self.form.B, self.form.C, self.form.D)

    @property
    def poles(self) -> Array:
        return np.r_[self.plant.poles if self.plant else [], self._filter.poles]

    def _drive(self, points: Array) -> Array:
        direct = np.broadcast_to(self.direct, (len(points), *self.direct.shape))
        if self.plant is None:
            return direct
        return np.concatenate([self.plant.cached(points) @ self.inputs, direct], axis=1)

    def outputs(self, frequencies: Array) -> Array:
        """Return the response of z, shaped (frequencies, outputs, inputs)."""
        return self.signals(frequencies)[1]

    def signals(self, frequencies: Array) -> tuple[Array, Array]:
        """Return the responses of what the filter reads, and of z."""
        points = self.contour.points(frequencies)
        drive = self._drive(points)
        return drive, self._filter(points) @ drive

    def states(self, frequencies: Array) -> Array:
        """Return the response of the plant's and the filter's states."""
        points = self.contour.points(frequencies)
        filtered = self._filter.states(points) @ self._drive(points)
        if self.plant is None:
            return filtered
        return np.concatenate([self.plant.states(points) @ self.inputs, filtered], axis=1)

    def realisation(self, scale: Array | None = None) -> tuple[Array, Array]:
        """Return [A B] and [C D] from u to z, for the state and u divided by `scale`."""
        form, plant = self.form, self.plant
        front = len(plant.A) if plant else 0
        drive = np.zeros((form.D.shape[1], self.order + self.direct.shape[1]))
        drive[len(drive) - len(self.direct) :, self.order :] = self.direct
        AB = np.zeros((self.order, drive.shape[1]))
        if plant:
            drive[: len(plant.C), :front] = plant.C
            drive[: len(plant.C), self.order :] = plant.D @ self.inputs
            AB[:front, :front], AB[:front, self.order :] = plant.A, plant.B @ self.inputs
        AB[front:], CD = form.B @ drive, form.D @ drive
        AB[front:, front : self.order] += form.A
        CD[:, front : self.order] += form.C
        if scale is None:
            return AB, CD
        return AB * scale / scale[: self.order, None], CD * scale

    def quadratics(self, z: Array) -> Array:
        """Return z* M z for each weight on its own, shaped (len(z), inputs, inputs, weights)."""
        form = self.form
        found = np.zeros((len(z), z.shape[2], z.shape[2], self.size), dtype=z.dtype)
        if not len(form.weight):
            return found
        order = np.argsort(form.weight, kind="stable")
        present, starts = np.unique(form.weight[order], return_index=True)
        z = z.transpose(0, 2, 1)
        left = z[:, :, form.row[order]].conj() * form.coefficient[order]
        products = left[:, :, None] * z[:, None, :, form.column[order]]
        found[..., present] = np.add.reduceat(products, starts, axis=3)
        return found

    def traces(self, z: Array) -> Array:
        """Return the trace of z* M z summed over frequencies, for each weight on its own."""
        form = self.form
        entries = (z[:, form.row].conj() * z[:, form.column]).real.sum(axis=(0, 2))
        return np.bincount(form.weight, entries * form.coefficient, self.size)

    def normalised(self, influence: Array) -> "Inequality":
        """Scale a side constraint so that its slack compares with that of the main inequality."""
        if self.kin:  # weights that only serve the cone are as large as those that they serve
            influence = influence.copy()
            influence[self.kin[1]] = influence[self.kin[0]].max(initial=0.0)
        own = np.einsum("iik->ik", self.quadratics(self.form.D[None])[0])
        units = np.sqrt(slack_units(own, influence))
        return replace(self, direct=np.diag(units), filter_units=units.min(initial=np.inf))


def slack_units(rows: Array, influence: Array) -> Array:
    """Return factors for linear `rows` in the weights, given each weight's effect on the claim."""
    effect = ((rows != 0) * influence).max(axis=1, initial=0.0)
    size = np.abs(rows).max(axis=1, initial=0.0)
    return np.where(effect > 0, effect / _CONE_SHARE, 1.0) / np.where(size > 0, size, 1.0)


@dataclass(eq=False)
class Trace:
    """The demand that white noise add less than ``level * θ[weight]`` for each unit of time.

    Each of the `sources` in turn is 1, and the `followers` are anything; both index the inputs of
    the problem's `whole`. The noise adds `form`, and P on the first `moved` states' update.
    """

    form: Form
    sources: list[int]
    followers: list[int]
    moved: int
    weight: int
    level: float


@dataclass(eq=False)
class Problem:
    """Find weights θ in their cone that satisfy every inequality; the first is the claim's."""

    claim: Claim
    theorem: Theorem
    constraints: list[Constraint]
    main: Inequality
    sides: list[Inequality]
    #: ``linear @ θ`` must be nonnegative.
    linear: Array
    #: Forms on the main inequality's filter that its storage has to exceed.
    below_storage: list[Form]
    #: The main inequality with every input, white noise included.
    whole: Inequality
    noise: Trace | None = None
    #: Columns in the main inequality's state and inputs, on which it holds with equality.
    equalities: Array | None = None

    @property
    def constrains_storage(self) -> bool:
        """Whether P has more to satisfy than a frequency-domain inequality can show."""
        return bool(self.below_storage or self.noise) or self.equalities is not None

    @cached_property
    def lossless(self) -> list[int]:
        """The inputs of unbounded blocks on which no multiplier can make the LMI strict."""
        unbounded = [i for c in self.constraints if c.block.width == np.inf for i in c.w]
        if self.main.contour.discrete or not unbounded:
            return []
        assert self.main.inputs is not None
        form, CD = self.main.form, self.main.realisation()[1]
        found = []
        for column in np.flatnonzero(self.main.inputs[unbounded].any(axis=0)):
            z = CD[:, self.main.order + column]
            excited = np.abs(z) > _UNEXCITED * np.abs(CD[:, : self.main.order]).max(
                axis=1, initial=0.0
            )
            if not (excited[form.row] & excited[form.column]).any():
                found.append(int(column))
        return found


@dataclass(eq=False)
class Candidate:
    """A solver's answer, which proves nothing until it is checked."""

    #: Positive if the problem seems feasible, and roughly its distance from being so if not.
    margin: float
    weights: Array | None = None
    #: P for the main inequality and for each side constraint, once they are known.
    storages: list[Array] | None = None
    #: False if the solver broke down, so that a negative margin means nothing.
    reliable: bool = True
    #: If given, the main P acts on this matrix times the state, which has no filters.
    coordinates: Array | None = None


def build(
    loop: Loop, model: ScaledPlant, terms: Sequence[Term], claim: Claim, theorem: Theorem
) -> Problem:
    """Return the problem whose solution proves `claim` by `theorem`."""
    found, blocks = constraints(loop, claim, terms, theorem), claim.blocks(loop)
    outputs, inputs = model.shift.shape
    performance = claim.terms(loop, outputs=len(model.C) - inputs)
    further = auxiliary_inequalities(loop, claim, found, claim.terms(loop))
    signals, hidden = len(model.signals.C), sum(c.iqc.hidden for c in found)
    input_units, output_units = model.units(blocks, claim.gain)
    hidden_units: list[float] = []
    filter_units: list[float] = []
    pieces, size = [], 0
    for constraint in [*found, *further.constraints]:
        iqc, v, start = constraint.iqc, np.array(constraint.v), signals + len(hidden_units)
        reads = [
            *v,
            *np.add(constraint.w, inputs),
            *(v + inputs + outputs)[: iqc.derivative * inputs],
        ]
        pieces.append((iqc.form, [*reads, *range(start, start + iqc.hidden)], size))
        hidden_units += np.resize(output_units[v], iqc.hidden).tolist()
        filter_units += [output_units[v].min()] * len(iqc.form.A)
        size += iqc.size
    cones = [(c.iqc, c.weights) for c in [*found, *further.constraints]]
    if performance:
        pieces.append((performance.iqc.form, list(range(2 * inputs + outputs, signals)), size))
        cones.append((performance.iqc, slice(size, size + performance.iqc.size)))
        size += performance.iqc.size
        filter_units += [output_units[-1]] * len(performance.iqc.form.A)
    nonnegative = [own.start + i for iqc, own in cones for i in np.flatnonzero(iqc.nonnegative)]

    free = free_inputs(blocks, len(input_units) if performance else outputs)
    plant_inputs = np.zeros((len(input_units), len(free) + hidden))
    plant_inputs[free, range(len(free))] = input_units[free]
    direct = np.eye(hidden, len(free) + hidden, len(free)) * np.array(hidden_units)[:, None]
    contour = Contour(loop.discrete, claim.rate)
    joined = _join(pieces, signals + hidden)
    firsts = np.cumsum([0, *(len(form.C) for form, *_ in pieces)])

    def total(forms: Sequence[tuple[int, Form]], factor: float = 1) -> Form:
        """Return the sum of forms, each on the filter and weights of one piece."""
        entries = [np.zeros((4, 0))]
        for i, f in forms:
            places = f.weight + pieces[i][2], f.row + firsts[i], f.column + firsts[i]
            entries.append(np.array([*places, f.coefficient * factor]))
        return _with_entries(joined, entries)

    aside = range(len(found) + further.joined, len(found) + len(further.constraints))
    supply = total([(i, piece[0]) for i, piece in enumerate(pieces) if i not in aside])
    main = whole = Inequality(
        supply, contour, size, direct, model.signals, plant_inputs, None, np.array(filter_units)
    )

    sides, linear = [], [np.eye(size)[nonnegative]]
    for iqc, own in cones:
        linear.append(np.zeros((len(iqc.linear), size)))
        linear[-1][:, own] = iqc.linear
        inner = np.setdiff1d(range(iqc.size), iqc.form.weight) + own.start
        kin = (np.unique(iqc.form.weight) + own.start, inner) if len(inner) else None
        for form in iqc.positive:
            negated = replace(form, weight=form.weight + own.start, coefficient=-form.coefficient)
            sides.append(Inequality(negated, contour, size, np.eye(form.D.shape[1]), kin=kin))

    below, last = [], len(pieces) - 1
    for bound, form in zip(
        further.bounds, performance.below_storage if performance else (), strict=True
    ):
        parts = total([(last, form), *bound.known]), total(bound.running, 1 / bound.discount)
        tables = [np.array([f.weight, f.row, f.column, f.coefficient]) for f in parts]
        below.append(_with_entries(joined, tables))
    trace = None
    if noise := further.noise:
        sources = [free.index(i) for i in noise.sources]
        ends = np.cumsum([len(free), *(c.iqc.hidden for c in found)])
        followers = [free.index(i) for i in noise.followers]
        followers += [k for i in noise.hidden for k in range(ends[i], ends[i + 1])]
        trace = Trace(
            supply if loop.discrete else total(noise.forms),
            sources,
            followers,
            whole.order if loop.discrete else len(model.A),
            cones[-1][1].start + noise.weight,
            noise.level * input_units[noise.sources[0]] ** 2,
        )
        quiet = [np.delete(matrix, sources, axis=1) for matrix in (direct, plant_inputs)]
        main = replace(whole, direct=quiet[0], inputs=quiet[1])
    null = None
    if (equalities := claim.equalities(loop)) is not None:
        x, d = np.vsplit(equalities.astype(float), [len(model.A)])
        null = np.zeros((main.order + main.direct.shape[1], x.shape[1]))
        null[: len(x)] = model.correction @ model.coordinates @ x
        null[main.order + len(free) - len(d) :][: len(d)] = d / input_units[outputs:, None]
    linear_rows = np.concatenate(linear)
    return Problem(claim, theorem, found, main, sides, linear_rows, below, whole, trace, null)


def _with_entries(form: Form, tables: list[Array]) -> Form:
    """Return `form` with the entries of `tables`: weights, rows, columns and coefficients."""
    table = np.concatenate(tables, axis=1)
    weight, row, column = table[:3].astype(int)
    return Form(form.A, form.B, form.C, form.D, weight, row, column, table[3])


def _join(pieces: list[tuple[Form, list[int], int]], signals: int) -> Form:
    """Put the filters of forms side by side, given the signals that each reads."""
    states, outputs = (sum(len(getattr(form, name)) for form, *_ in pieces) for name in "AC")
    A, B = np.zeros((states, states)), np.zeros((states, signals))
    C, D = np.zeros((outputs, states)), np.zeros((outputs, signals))
    x, z, none = slice(0, 0), slice(0, 0), np.zeros(0, dtype=int)
    for form, reads, _ in pieces:
        x, z = slice(x.stop, x.stop + len(form.A)), slice(z.stop, z.stop + len(form.C))
        A[x, x], B[x, reads], C[z, x], D[z, reads] = form.A, form.B, form.C, form.D
    return Form(A, B, C, D, none, none, none, np.zeros(0))
