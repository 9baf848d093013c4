"""The user's own matrices joined to the multipliers' filters, in rigorous arithmetic."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from .._support.arguments import Array
from ..claims.auxiliary import AuxiliaryInequalities
from ..claims.constraints import Constraint
from ..claims.supply import Performance
from ..lft.channels import free_inputs
from ..multipliers import IQC, Form
from .arithmetic import rational
from .plant import about_nominal, plant
from .proof import Proof


class Interconnection:
    """The plant and its filters, as linear maps of (state, filter states, free inputs).

    The plant's state is ``T ξ`` for some T close to the inverse of the proof's coordinates, and
    w is the nominal gain times v plus a free input. Both are invertible changes of variable.
    """

    def __init__(
        self,
        proof: Proof,
        found: list[Constraint],
        performance: Performance | None,
        Matrix: Any,
        auxiliary: AuxiliaryInequalities,
    ) -> None:
        claim, of = proof.claim, Matrix.of
        blocks, states = claim.blocks(proof.loop), len(proof.loop.system.A)
        A, B, C, D = plant(proof.loop, blocks, claim.performance, Matrix)
        free = free_inputs(blocks, B.shape[1])
        order = states + sum(len(each.iqc.form.A) for each in [*found, performance] if each)
        size = order + len(free) + sum(constraint.iqc.hidden for constraint in found)

        def variables(start: int, count: int) -> Any:
            return of(np.eye(count, size, start))

        def widened(matrix: Any) -> Any:
            return Matrix.join([matrix, of(np.zeros((matrix.shape[0], size - states)))], 1)

        nominal = block_diag(np.zeros((0, 0)), *(block.nominal for block in blocks))
        (driven, read), gain = nominal.shape, np.zeros(D.shape[::-1])
        gain[:driven, :read] = nominal
        solved, feedback = about_nominal(proof.loop, claim.performance, gain, Matrix)
        W, T = of(proof.coordinates), of(np.linalg.inv(proof.coordinates))
        sensed = widened(C @ T)
        inputs = feedback @ sensed + solved[:, free] @ variables(order, len(free))
        outputs, motion = sensed + D @ inputs, widened(A @ T) + B @ inputs
        if any(constraint.iqc.derivative for constraint in found):
            velocity = C @ motion
            velocity = velocity + D @ (feedback @ velocity)

        state, update = [widened(W @ T), variables(states, order - states)], [W @ motion]
        places = [(c.iqc, c.v, c.w) for c in [*found, *auxiliary.constraints]]
        if performance:
            rest = list(range(read, outputs.shape[0])), list(range(driven, inputs.shape[0]))
            places.append((performance.iqc, *rest))
        #: Each IQC, the claim's last, with the place of its weights; and its filter's output.
        self.cones: list[tuple[IQC, slice]] = []
        self._filtered = []
        next_state, next_hidden, next_weight = states, order + len(free), 0
        for iqc, v, w in places:
            form = iqc.form
            reads = [variables(next_state, len(form.A)), outputs[v], inputs[w]]
            reads += [velocity[v]] if iqc.derivative else []
            signals = Matrix.join([*reads, variables(next_hidden, iqc.hidden)], 0)
            both = Matrix.apply(np.block([[form.A, form.B], [form.C, form.D]]), signals)
            update.append(both[: len(form.A)])
            self._filtered.append(both[len(form.A) :])
            self.cones.append((iqc, slice(next_weight, next_weight + iqc.size)))
            next_state, next_hidden = next_state + len(form.A), next_hidden + iqc.hidden
            next_weight += iqc.size
        self.state, self.update = Matrix.join(state, 0), Matrix.join(update, 0)
        #: The signals v and then w of all blocks.
        self.signals = Matrix.join([outputs[:read], inputs[:driven]], 0)
        self._matrix, self._size = Matrix, size
        self._aside = range(len(found) + auxiliary.joined, len(found) + len(auxiliary.constraints))
        #: The T of the plant's state, and the variable of each free input and hidden signal.
        self.basis = T
        self.variable = {index: order + k for k, index in enumerate(free)}
        ends = np.cumsum([order + len(free), *(c.iqc.hidden for c in found)])
        self.hidden = [list(range(*pair)) for pair in pairwise(ends)]

    def factors(self, weights: Array) -> tuple[Any, Array]:
        """Return z and M such that the supply is zᵀMz."""
        middles = [middle(iqc.form, weights[own]) for iqc, own in self.cones]
        M, start = np.zeros((sum(map(len, middles)),) * 2, dtype=object), 0
        for own in middles:
            M[start : start + len(own), start : start + len(own)] = own
            start += len(own)
        return self._matrix.join([self.signals[:0], *self._filtered], 0), M

    def supply(self, weights: Array) -> Any:
        """Return the sum of the quadratic forms of the IQCs and the claim."""
        forms = [(i, iqc.form) for i, (iqc, _) in enumerate(self.cones) if i not in self._aside]
        return self.total(forms, weights)

    def total(self, forms: Sequence[tuple[int, Form]], weights: Array) -> Any:
        """Return the sum of quadratic forms, each on the filter and weights of one of `cones`."""
        Matrix = self._matrix
        if not forms:
            return Matrix.of(np.zeros((self._size, self._size)))
        weighted = [
            Matrix.apply(middle(form, weights[self.cones[i][1]]), self._filtered[i])
            for i, form in forms
        ]
        return Matrix.join([self._filtered[i] for i, _ in forms], 0).T @ Matrix.join(weighted, 0)

    def reads(self, cone: int, variables: list[int]) -> bool:
        """Whether the filter of one of `cones` passes any of `variables`; in rationals only."""
        return not self._filtered[cone][:, variables].is_zero()


def middle(form: Form, weights: Array) -> Array:
    M = np.zeros((len(form.C), len(form.C)), dtype=object)
    np.add.at(M, (form.row, form.column), weights[form.weight] * rational(form.coefficient))
    return M
