"""Unstable modes that no controller can reach."""

import numpy as np

from .._support.arguments import Array, Matrices
from ..loop import Loop
from ..solvers.conditioning import diagonal_balance

#: A mode is hidden if a change of this share in the plant hides it: the first is rounding, and the
#: second explains a design that has failed.
ROUNDED, NEARLY = 1e-14, 1e-6
# A state is named if it has this share of the largest entry of the mode's vector.
_NAMED, _MOST_NAMED = 0.3, 3


def hidden_mode(system: Matrices, loop: Loop, shape: tuple[int, int], share: float) -> str | None:
    """Name the unstable mode of the `shifted` plant that is nearest to failing Hautus's test."""
    A, B, C = system[0], system[1][:, -shape[0] :], system[2][-shape[1] :]
    if not len(A):
        return None
    scale = diagonal_balance(A, B, C)
    A, B, C = A * scale / scale[:, None], B / scale[:, None], C * scale
    A = A - loop.discrete * np.eye(len(A))  # or fast sampling would hide every mode
    size, found = np.abs(A).max() or 1.0, []
    for shifted in np.linalg.eigvals(A):
        pole = shifted + loop.discrete
        if pole.imag >= 0 and (abs(pole) - 1 if loop.discrete else pole.real) >= -share * size:
            for sensed, (dynamics, signals) in enumerate(((A, B), (A.T, C.T))):
                gap = (
                    dynamics - (shifted.conjugate() if sensed else shifted) * np.eye(len(A))
                ) / size
                vectors, values, _ = np.linalg.svd(np.c_[gap, unit_columns(signals)])
                found.append((values[-1], sensed, pole, np.abs(vectors[:, -1])))
    if not found or (nearest := min(found, key=lambda each: each[0]))[0] > share:
        return None
    distance, sensed, pole, vector = nearest
    order = np.argsort(-vector)[:_MOST_NAMED]
    states = ", ".join(loop.state_labels[i] for i in order if vector[i] >= _NAMED * vector.max())
    real, imaginary = (x * (abs(x) > share * size) + 0.0 for x in (pole.real, pole.imag))
    place = f"{'z' if loop.discrete else 's'} = {real:.4g}" + f" ± {imaginary:.4g}j" * bool(
        imaginary
    )
    how = "cannot" if distance <= ROUNDED else "can hardly"
    if sensed:
        fault = (
            f"be detected: the measurements {', '.join(loop.output_labels[-shape[1] :])} do not see"
        )
    else:
        fault = (
            f"be stabilised: the controls {', '.join(loop.input_labels[-shape[0] :])} do not move"
        )
    where = ", with each block at its centre" * bool(loop.blocks)
    return (
        f"the plant {how} {fault} the mode at {place} (in {states}){where}. If it is a weight's, "
        "make that pole stable; if it is a second copy of the plant's, use the plant once, with "
        f"interconnect; otherwise add {'a sensor' if sensed else 'an actuator'}"
    )


def unit_columns(matrix: Array) -> Array:
    lengths = np.linalg.norm(matrix, axis=0)
    return matrix / np.where(lengths > 0, lengths, 1)
