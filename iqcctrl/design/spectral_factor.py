"""From multipliers to a weighted plant, whose closed loop satisfies them if its norm is below 1.

A multiplier on a block's input v and output w that is negative where v is zero, and holds for some
constant gain, is ``Ψ* diag(I, -I) Ψ`` for a stable Ψ with a stable inverse (a J-spectral factor).
The inequality then says that the first outputs of Ψ are smaller than the last. The weighted plant
has the first as its outputs, and the last as its inputs.
"""

import numpy as np
from scipy.linalg import block_diag, solve_continuous_are

from .._support.arguments import Array, Matrices
from ..lti.matrices import unstacked
from .hinfinity import Weighted
from .open_loop import OpenLoop
from .scalings import BlockScaling, Scalings
from .systems import balanced


def weighted_plant(plant: OpenLoop, scalings: Scalings) -> Weighted:
    """Return the weighted plant as a function of the margin."""
    parts, (controls, sensors) = scalings.parts, plant.shape
    factors = list(map(_factor, parts, (scalings.weights[place] for place in scalings.places)))
    a, b, c, d = (block_diag(*matrices) for matrices in zip(*factors, strict=True))
    is_v = np.concatenate([np.arange(p.form.D.shape[1]) < len(p.outputs) for p in parts])
    v_indices = np.concatenate([part.outputs for part in parts])
    w_indices = np.concatenate([part.inputs for part in parts])
    A, B, C, D = plant.system
    states, order = len(A), len(A) + len(a)
    # Each signal is a matrix on (x, filters' state, w, u). The plant ignores w's auxiliary part.
    variables = np.eye(order + len(w_indices) + controls)
    x, filters, w, u = np.split(variables, [states, order, order + len(w_indices)])
    inputs = np.r_[(np.arange(B.shape[1] - controls)[:, None] == w_indices) @ w, u]
    update, outputs = A @ x + B @ inputs, C @ x + D @ inputs

    def at(margin: float) -> Matrices:
        scale = np.concatenate([np.full(len(p.outputs), p.factor(margin)) for p in parts])
        signals = np.zeros((len(is_v), len(variables)))
        signals[is_v], signals[~is_v] = scale[:, None] * outputs[v_indices], w
        filtered = c @ filters + d @ signals
        rows = np.r_[update, a @ filters + b @ signals, filtered[is_v], outputs[-sensors:]]
        new_inputs = filtered[~is_v]  # These take the place of w among the variables.
        rows = rows + rows @ w.T @ np.linalg.solve(new_inputs @ w.T, w - new_inputs)
        return unstacked(rows, order)

    return at


def _factor(part: BlockScaling, weights: Array) -> Matrices:
    """Return Ψ for one block."""
    form, n_v = part.form, len(part.outputs)
    A, B, C, D = balanced((form.A, form.B, form.C, form.D))
    M = form.middle(weights / (magnitude := part.magnitude(weights)))
    factor = _by_riccati(A, B, C.T @ M @ C, C.T @ M @ D, D.T @ M @ D, n_v)
    return balanced((A, B, np.sqrt(magnitude) * factor[0], np.sqrt(magnitude) * factor[1]))


def _by_riccati(A: Array, B: Array, Q: Array, S: Array, R: Array, n_v: int) -> tuple[Array, Array]:
    """Return C and D of Ψ for the form [[Q, S], [Sᵀ, R]] on (x, v, w); v has `n_v` entries."""
    v, w = np.s_[:n_v], np.s_[n_v:]
    centre, root = np.linalg.solve(R[w, w], R[w, v]), np.zeros(R.shape)
    root[w, w] = np.linalg.cholesky(-R[w, w]).T
    root[w, v] = root[w, w] @ centre
    root[v, v] = np.linalg.cholesky(R[v, v] - R[v, w] @ centre).T
    if not len(A):
        return B.T, root
    inverse, signs = np.linalg.inv(root), np.where(np.arange(len(R)) < n_v, 1.0, -1.0)
    B, S = B @ inverse, S @ inverse
    X = solve_continuous_are(A, B, (Q + Q.T) / 2, np.diag(signs), s=S)
    C = signs[:, None] * (B.T @ X + S.T)
    if not (np.linalg.eigvals(A - B @ C).real < 0).all():
        raise ArithmeticError("a multiplier has no stable factor")
    return C, root
