"""The upper bound of μ at single frequencies, as an LMI in the scalings D and G.

The inequality is zᴴMz < 0 for the responses z of some signals, with M linear in the unknown
weights. It is the sum of the band form, whose weights are the entries of D and G, and of the shared
form, which holds the claim and the other blocks' multipliers. A margin is a feasibility margin.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import matrix_balance

from ..._support.arguments import Array
from ..._support.interruptible import interruptible
from ...blocks import Block, RealParameter
from ...multipliers import Setting
from ...multipliers.band_scaling import BandForm, band_form, hermitian
from ...solvers.interior import Cones, Dense, Products, Solution, maximise_margin
from ...solvers.metric import adjoint
from ...solvers.problem import Problem, constraint_scales
from ...solvers.sdp import Basis

# Bounds on the entries of G, over the mean diagonal of D. A large G holds on a narrow band only,
# so a band gets it only where a small one fails. Accurate margins use the last bound at once.
_G_BOUNDS = 100.0, 1e4
# Stopping at this coarse accuracy leaves the scalings well centred, which makes their band wide.
_CENTRED = 0.5
# The accuracy of a margin that the bisection follows.
_ACCURACY = 0.03
# The least size of a signal beside the others of its channel; it may vanish at one frequency.
_VANISHING = 1e-3


def warped(frequency: float, discrete: bool) -> float:
    """Return a frequency as certificates hold it: ω, or in discrete time tan(ω/2)."""
    if not discrete:
        return float(frequency)
    return math.inf if frequency >= math.pi else math.tan(frequency / 2)


@dataclass(frozen=True, eq=False)
class LocalScaling:
    """Weights for the band form that holds up to the frequency `valid_up_to`."""

    margin: float
    valid_up_to: float
    weights: Array
    #: By block index, a parameter's weighted variance; 0 if the bound is tight for it.
    variances: dict[int, float]


class BandProblem:
    """One claim on one piece of the parameter box, with bands on the blocks at indices `used`."""

    def __init__(self, problem: Problem, blocks: Sequence[Block], used: Sequence[int]) -> None:
        self.problem, self.blocks, self.used = problem, tuple(blocks), list(used)
        self.contour = problem.main.contour
        self.has_delay = any(blocks[index].is_delay for index in used)
        self._forms: dict[float, BandForm] = {}

    def form(self, valid_up_to: float) -> BandForm:
        if valid_up_to not in self._forms:
            discrete = self.contour.discrete
            edge = warped(valid_up_to, discrete)
            self._forms[valid_up_to] = band_form(self.blocks, self.used, edge, Setting(discrete))
        return self._forms[valid_up_to]

    def outputs(self, form: BandForm, frequencies: Array) -> tuple[Array, Array]:
        """Return the responses of the band form's signals and of the shared form's."""
        read, shared = self.problem.main.signals(frequencies)
        return form.rows @ read[:, : form.rows.shape[1]], shared

    def slack(self, scaling: LocalScaling, shared: Array) -> Callable[[Array], Array]:
        """Return minus the sum of both forms, for fixed weights, as a function of frequency."""
        form = self.form(scaling.valid_up_to)
        M, shared_M = form.middle(scaling.weights), self.problem.main.form.middle(shared)

        def at(frequencies: Array) -> Array:
            z, shared_z = self.outputs(form, frequencies)
            return -adjoint(z) @ (M @ z) - adjoint(shared_z) @ (shared_M @ shared_z)

        return at

    def solve(
        self, frequency: float, valid_up_to: float, shared: Array, is_accurate: bool = False
    ) -> LocalScaling:
        """Return scalings at one frequency for fixed `shared` weights; centred unless accurate."""
        sample = _Sample(self, frequency, valid_up_to, self.problem.main.form.middle(shared))
        form, count = sample.form, sample.form.size
        # The shared form is one more term, whose weight is divided out afterwards.
        values, vectors = np.linalg.eigh(adjoint(sample.shared[None])[0] @ sample.M @ sample.shared)
        kept = np.arange(len(values) if len(shared) else 0)
        shared_norm = np.abs(values).max(initial=0.0) or 1.0
        entries = (
            np.r_[sample.z, vectors.conj().T[kept]],
            np.r_[form.weight, 0 * kept + count],
            np.r_[form.row, kept + len(sample.z)],
            np.r_[form.column, kept + len(sample.z)],
            -np.r_[form.coefficient * sample.units[form.weight], values[kept] / shared_norm],
        )
        solution = interruptible(count, _best_scalings, entries, form, bool(len(kept)), is_accurate)
        weights = solution.y[:count] * sample.units
        variances = sample.variances(weights, solution.duals[0][0], self.blocks)
        weights = weights * (shared_norm / solution.y[-1] if len(kept) else 1)
        return LocalScaling(solution.estimate, valid_up_to, weights, variances)

    def solve_shared(
        self, points: Sequence[tuple[float, float]], guess: Array | None
    ) -> tuple[float, Array]:
        """Return the margin and the shared weights for all pairs (frequency, valid_up_to)."""
        problem, main = self.problem, self.problem.main
        if guess is None:
            # Terms are sized without cancellation: v times dv/dt has a real part of rounding size.
            z = np.abs(main.outputs(np.array([frequency for frequency, _ in points])))
            sizes = np.abs(main.quadratics(z)).max(axis=(0, 1, 2))
            guess = 1 / np.where(sizes > 0, sizes, np.inf)
        samples = [_Sample(self, *point, main.form.middle(guess)) for point in points]
        terms = -main.quadratics(np.array([sample.shared for sample in samples]))
        weight_norms = np.abs(terms).max(axis=(0, 1, 2))
        linear = problem.linear * constraint_scales(problem.linear, weight_norms)[:, None]
        sides = [side.normalised(weight_norms) for side in problem.sides]
        fixed = [linear[:, None, None], *(-s.quadratics(s.realisation()[1][None]) for s in sides)]
        basis, (terms, *fixed) = Basis.of([terms, *fixed])
        count, cones = terms.shape[3], [Dense(stack) for stack in _merged(fixed)]
        groups: dict[int, list[int]] = {}
        for index, sample in enumerate(samples):
            groups.setdefault(sample.form.size, []).append(index)
        normal = [np.einsum("kiia->a", terms).real]
        for size, members in groups.items():
            start = sum(map(len, normal))
            local_indices = start + np.arange(len(members) * size).reshape(len(members), size)
            local = np.array([samples[index].terms() for index in members])
            indices = np.c_[np.tile(np.arange(count), (len(members), 1)), local_indices]
            cones.append(Dense(np.concatenate([terms[members], local], axis=3), indices, count))
            for stack in _cones(samples[members[0]].form, _G_BOUNDS[-1], has_shared=False)[0]:
                tiled = np.tile(stack, (len(members), 1, 1, 1))
                cones.append(Dense(tiled, local_indices.repeat(len(stack), 0)))
            normal.append(np.einsum("kiia->ka", local).real.ravel())
        total = np.concatenate(normal) / (len(samples) * terms.shape[1])
        solution = maximise_margin(cones, total, _ACCURACY)
        return solution.estimate, basis.original(solution.y[:count])


class _Sample:
    """The responses `z` and `shared` of both forms at one frequency, in units that balance them."""

    def __init__(
        self, problem: BandProblem, frequency: float, valid_up_to: float, M: Array
    ) -> None:
        self.form = form = problem.form(valid_up_to)
        z, shared_z = (each[0] for each in problem.outputs(form, np.array([frequency])))
        # A part has one unit. It is a channel or a whole `LTIDynamics`; the shared form comes last.
        parts, row_part = np.unique(form.part, return_inverse=True)
        energy = np.zeros((len(parts) + 1, z.shape[1]))
        np.add.at(energy, row_part, np.abs(z) ** 2 * form.importance[:, None])
        energy[-1] = np.abs(M).sum(axis=1) @ np.abs(shared_z) ** 2
        owner = _owners(problem, parts)
        in_own_part = energy[owner, range(len(owner))]
        in_own_part[in_own_part == 0] = 1
        coupling = (energy / in_own_part) @ np.eye(len(energy))[owner]
        np.fill_diagonal(coupling, 1)
        balance = matrix_balance(coupling, permute=False, separate=True)[1][0]
        factors = np.sqrt(balance[owner] / balance[-1] / in_own_part)
        self.z, self.shared, self.M = z * factors, shared_z * factors, M
        lengths = np.linalg.norm(self.z, axis=1)
        largest = np.zeros(len(parts))
        np.maximum.at(largest, row_part, lengths)
        lengths = np.maximum(lengths, _VANISHING * largest[row_part])
        sizes = np.abs(form.coefficient) * lengths[form.row] * lengths[form.column]
        sizes, self.units = np.bincount(form.weight, sizes), np.ones(form.size)
        for indices, _ in form.matrices:  # a congruence, which keeps a matrix definite
            roots = np.sqrt(sizes[np.diag(indices)])
            self.units[indices] = 1 / np.outer(roots, roots)

    def terms(self) -> Array:
        """Return minus the band form's matrix for each weight, along the last axis."""
        form, inputs = self.form, self.z.shape[1]
        left = self.z[form.row].conj() * (form.coefficient * self.units[form.weight])[:, None]
        terms = np.zeros((form.size, inputs, inputs), dtype=complex)
        np.add.at(terms, form.weight, left[:, :, None] * self.z[form.column][:, None])
        return -terms.transpose(1, 2, 0)

    def variances(self, weights: Array, dual: Array, blocks: Sequence[Block]) -> dict[int, float]:
        """Return each parameter's variance under the dual, weighted by its input's energy in D."""
        moments, M, variances = self.z @ dual @ self.z.conj().T, self.form.middle(weights), {}
        for index in np.unique(self.form.block).tolist():
            if isinstance(blocks[index], RealParameter):
                above, below = np.split(np.flatnonzero(self.form.block == index), 2)
                D = M[np.ix_(above, below)] + M[np.ix_(below, above)]
                uu, ur, rr = (
                    np.trace(D @ moments[np.ix_(a, b)]).real
                    for a, b in ((above, above), (above, below), (below, below))
                )
                variances[index] = float((uu * rr - ur**2) / (uu + 2 * ur + rr))
        return variances


def _best_scalings(
    entries: tuple[Array, ...], form: BandForm, has_shared: bool, is_accurate: bool
) -> Solution:
    """Maximise the margin of the `Products` of `entries`; the shared form's weight is last."""
    main, has_G = Products(*entries), any(not definite for _, definite in form.matrices)
    for bound in _G_BOUNDS[-1:] if is_accurate or not has_G else _G_BOUNDS:
        stacks, normal = _cones(form, bound, has_shared)
        cones: list[Cones] = [main, *map(Dense, stacks)]
        solution = maximise_margin(cones, normal, _ACCURACY if is_accurate else _CENTRED)
        if solution.margin > 0:
            break
    return solution


def _owners(problem: BandProblem, parts: Array) -> Array:
    """Return the part of each input of the inequality."""
    main = problem.problem.main
    assert main.inputs is not None
    owner = np.full(len(main.inputs) + 1, len(parts))
    starts = np.cumsum([0, *(block.shape[0] for block in problem.blocks)])
    for index in problem.used:
        channels = np.arange(starts[index], starts[index + 1])
        owner[channels] = np.searchsorted(parts, channels, side="right") - 1
    return owner[np.where(main.inputs.any(axis=0), (main.inputs != 0).argmax(axis=0), -1)]


def _cones(form: BandForm, bound: float, has_shared: bool) -> tuple[list[Array], Array]:
    """Return stacks for D >= 0 and a bounded G, and the mean of D's diagonal and shared weight."""
    identity = np.eye(form.size + has_shared)
    definite = [indices for indices, is_definite in form.matrices if is_definite]
    diagonal = np.concatenate([*map(np.diag, definite), np.arange(form.size, len(identity))])
    mean = identity[diagonal].mean(axis=0)
    G = identity[[i for indices, d in form.matrices if not d for i in indices.ravel()]]
    scalars = [identity[form.size :], identity[[X[0, 0] for X in definite if len(X) == 1]]]
    stacks = [np.concatenate([*scalars, mean + G / bound, mean - G / bound])[:, None, None]]
    for indices in (X for X in definite if len(X) > 1):
        real, imaginary = hermitian(identity[:, indices])
        stacks.append((real + 1j * imaginary).transpose(1, 2, 0)[None])
    return _merged(stacks), mean


def _merged(stacks: Sequence[Array]) -> list[Array]:
    """Join the stacks whose matrices have the same size."""
    sizes = dict.fromkeys(stack.shape[1] for stack in stacks if stack.size)
    return [np.concatenate([s for s in stacks if s.shape[1] == size]) for size in sizes]
