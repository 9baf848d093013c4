"""Unstable modes that are uncontrollable or unobservable, by the Popov-Belevitch-Hautus test."""

import numpy as np

from .._support.arguments import Array, Matrices
from ..blocks import SectorBounded, SlopeRestricted
from ..loop import Loop
from .systems import balanced_states, selected

#: Such a mode is called hidden. Rounding can hide one by a relative change of this size.
ROUNDED = 1e-14
#: A mode that a change of this size would hide explains a design that has failed.
NEARLY = 1e-6
# A state is named if it has this fraction of the largest entry of the mode's vector.
_NAMED = 0.3
# More names than this would not help the reader.
_MOST_NAMED = 3
_FAULTS = (
    "be stabilised: the controls {} do not move",
    "be detected: the measurements {} do not see",
)


def hidden_mode(
    system: Matrices, loop: Loop, shape: tuple[int, int], tolerance: float
) -> str | None:
    """Describe the unstable mode that is nearest to being hidden, if it is within `tolerance`."""
    if not len(system[0]):
        return None
    A, B, C, _ = balanced_states(selected(system, np.s_[-shape[1] :], np.s_[-shape[0] :]))
    A = A - loop.discrete * np.eye(len(A))  # Otherwise fast sampling would hide every mode.
    scale, tests = np.abs(A).max() or 1.0, []
    for eigenvalue in np.linalg.eigvals(A):
        pole, pencil = eigenvalue + loop.discrete, (A - eigenvalue * np.eye(len(A))) / scale
        if pole.imag >= 0 and (abs(pole) - 1 if loop.discrete else pole.real) >= -tolerance * scale:
            tests += [(*_hautus(pencil, B), pole, False), (*_hautus(pencil.T, C.T), pole, True)]
    if not tests or (nearest := min(tests, key=lambda each: each[0]))[0] > tolerance:
        return None
    distance, vector, pole, is_unseen = nearest
    largest = np.argsort(-vector)[:_MOST_NAMED]
    states = ", ".join(loop.state_labels[i] for i in largest if vector[i] >= _NAMED * vector.max())
    signals = loop.output_labels[-shape[1] :] if is_unseen else loop.input_labels[-shape[0] :]
    how, where = "cannot" if distance <= ROUNDED else "can hardly", f"(in {states})"
    where += ", with each block at its centre" * bool(loop.blocks)
    if any(isinstance(b, SectorBounded | SlopeRestricted) and not b.lower for b in loop.blocks):
        where += (
            ". A saturation may pass nothing; if one is in the way, give it slopes such as [0.3, 1]"
        )
    return (
        f"the plant {how} {_FAULTS[is_unseen].format(', '.join(signals))} the mode at "
        f"{_place(pole, tolerance * scale, loop.discrete)} {where}. If it is a weight's, make that "
        "pole stable; if it is a second copy of the plant's, use the plant once, with "
        f"interconnect; otherwise add {'a sensor' if is_unseen else 'an actuator'}"
    )


def _hautus(pencil: Array, B: Array) -> tuple[float, Array]:
    """Return how far [A - λI, B] is from losing rank, and each state's part in that direction."""
    lengths = np.linalg.norm(B, axis=0)
    vectors, values, _ = np.linalg.svd(np.c_[pencil, B / np.where(lengths > 0, lengths, 1)])
    return values[-1], np.abs(vectors[:, -1])


def _place(pole: complex, noise: float, discrete: bool) -> str:
    real, imaginary = (part * (abs(part) > noise) + 0.0 for part in (pole.real, pole.imag))
    return f"{'z' if discrete else 's'} = {real:.4g}" + f" ± {imaginary:.4g}j" * bool(imaginary)
