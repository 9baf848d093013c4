"""The KYP LMI as a PICOS problem that the user can extend."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.linalg import block_diag, null_space

from .._support.arguments import Array
from ..claims import Claim, Theorem
from ..loop import Loop
from ..multipliers.selection import Term
from .lmi import MOST_ROWS, rows, trace_terms
from .problem import Inequality, build
from .scaled_plant import prepare

if TYPE_CHECKING:
    import picos


def picos_problem(
    loop: Loop, claim: Claim, terms: Sequence[Term], theorem: Theorem
) -> "picos.Problem":
    """Return the problem that maximises the LMI's margin; see `iqcctrl.to_picos`."""
    import picos  # slow to import, and not needed by default

    model = prepare(loop, claim)
    problem = build(loop, model, terms, claim, theorem)
    if not 0 < rows(problem) <= MOST_ROWS:
        raise ValueError(
            f"loop gives an LMI of {rows(problem)} rows, and PICOS can take 1 to {MOST_ROWS}; "
            "reduce the model with control.balred"
        )
    result, margin = picos.Problem("IQC analysis"), picos.RealVariable("margin")
    weights = picos.RealVariable("weights", max(problem.main.size, 1))

    def linear(terms: Array) -> Any:
        flat = terms.reshape(len(terms) ** 2, -1) if terms.size else np.zeros((len(terms) ** 2, 1))
        return (picos.Constant(flat) * weights).reshaped(terms.shape[:2])

    def lmi(inequality: Inequality, name: str, back: Array) -> tuple[Any, Any]:
        AB, CD = inequality.realisation()
        total = linear(inequality.quadratics(CD[None])[0])
        if not len(AB):
            return total, None
        P, level = picos.SymmetricVariable(name, len(AB)), inequality.contour.level
        update, state = picos.Constant(back @ AB), picos.Constant(back @ np.eye(*AB.shape))
        if loop.discrete:
            total += update.T * P * update - level**2 * state.T * P * state
        else:
            total += update.T * P * state + state.T * P * update + 2 * level * state.T * P * state
        inner = picos.Constant(back).T * P * picos.Constant(back)
        return (total + total.T) / 2, (inner + inner.T) / 2

    order = problem.main.order
    back = block_diag(np.linalg.inv(model.coordinates), np.eye(order - len(model.A)))
    main, storage = lmi(problem.main, "P", back)
    strict = np.ones(rows(problem))
    strict[np.add(problem.lossless, order).astype(int)] = 0
    required = np.diag(strict)
    if problem.equalities is not None:
        free = null_space(np.c_[problem.equalities, np.eye(len(strict))[:, strict == 0]].T)
        required = free @ free.T
    result.add_constraint(main << -margin * picos.Constant(required))
    result.add_constraint(picos.trace(main) == -1)
    if theorem == "dissipativity" and order:
        result.add_constraint(storage >> margin * picos.I(order))
    for form in problem.below_storage:
        bounding = replace(problem.main, form=form)
        AB, CD = bounding.realisation()
        state = picos.Constant(np.eye(*AB.shape)) if order else None
        room = 0 if state is None else state.T * storage * state
        result.add_constraint(linear(bounding.quadratics(CD[None])[0]) << room)
    if problem.noise:
        traced, stored = trace_terms(problem.whole, problem.noise, np.ones(order))
        added = linear(traced)
        if order:
            flat = np.zeros((len(stored) ** 2, order, order))
            flat[:, *np.triu_indices(order)] = stored.reshape(len(flat), -1)
            entries = picos.Constant(flat.reshape(len(flat), -1)) * storage.vec
            added += entries.reshaped(stored.shape[:2])
        result.add_constraint((added + added.T) / 2 << 0)
    if len(problem.linear):
        result.add_constraint(picos.Constant(problem.linear) * weights >= 0)
    for index, side in enumerate(problem.sides):
        result.add_constraint(lmi(side, f"side_P{index}", np.eye(side.order))[0] << 0)
    result.set_objective("max", margin)
    result.options.solver = "cvxopt"
    return result
