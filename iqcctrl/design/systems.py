"""Operations on systems as arrays, for searches that close thousands of loops."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from scipy.linalg import cdf2rdf, matrix_balance
from slycot import ab13dd
from slycot.exceptions import SlycotParameterError

from .._support.arguments import Array, Matrices
from .._support.deadline import heed_deadline
from .._support.interruptible import heed_signals
from ..lti.connect import feed_back
from ..lti.contour import Contour
from ..lti.response import Response
from ..solvers.conditioning import diagonal_balance

#: The D-K iteration works in continuous time, on the Cayley transform of a sampled plant.
AXIS = Contour(discrete=False)
# The relative accuracy of a norm, far finer than the tolerance of the γ-iteration.
_NORM_ACCURACY = 1e-5
# Eigenvectors with a larger condition number would cost the controller too many digits.
_MODAL_CONDITION = 1e8


@contextmanager
def ignoring_breakdown() -> Iterator[None]:
    """Leave the `with` block on an ArithmeticError or ValueError, as numerical failures raise."""
    heed_signals()
    heed_deadline()
    try:
        yield
    except SlycotParameterError:  # An illegal argument is our mistake, and no breakdown.
        raise
    except (ArithmeticError, ValueError):
        heed_signals()


def balanced(system: Matrices) -> Matrices:
    """Balance [[A, B], [C, 0]] by scaling the states, for signals that are already well scaled."""
    A, B, C, _ = system
    into, out = np.linalg.norm(B, axis=1)[:, None], np.linalg.norm(C, axis=0)
    bordered = np.block([[A - np.diag(np.diag(A)), into], [out, 0]])
    scale = matrix_balance(bordered, permute=False, separate=True)[1][0]
    return _with_state_scale(system, scale[:-1] / scale[-1])


def balanced_states(system: Matrices) -> Matrices:
    """Balance by scaling the states, in a way that does not depend on the signals' units."""
    return _with_state_scale(system, diagonal_balance(*system[:3]))


def _with_state_scale(system: Matrices, scale: Array) -> Matrices:
    A, B, C, D = system
    return A * scale / scale[:, None], B / scale[:, None], C * scale, D


def modal(controller: Matrices) -> Matrices:
    """Return the controller in real modal form, unless its eigenvectors are ill-conditioned."""
    A, B, C, D = controller
    if not len(A):
        return controller
    poles, modes = np.linalg.eig(A)
    by_modulus = np.argsort(np.abs(poles), kind="stable")
    A, basis = cdf2rdf(poles[by_modulus], modes[:, by_modulus])
    if np.linalg.cond(basis) > _MODAL_CONDITION:
        return controller
    return A, np.linalg.solve(basis, B), C @ basis, D


def rescaled(system: Matrices, outputs: Array, inputs: Array) -> Matrices:
    A, B, C, D = system
    return A, B * inputs, outputs[:, None] * C, outputs[:, None] * D * inputs


def selected(system: Matrices, outputs: Array | slice, inputs: Array | slice) -> Matrices:
    A, B, C, D = system
    return A, B[:, inputs], C[outputs], D[outputs][:, inputs]


def last_first(plant: Matrices, shape: tuple[int, int]) -> tuple[Array, Array]:
    """Return permutations of the outputs and inputs that put a controller's channels first."""
    outputs, inputs = plant[3].shape
    return np.roll(range(outputs), shape[1]), np.roll(range(inputs), shape[0])


def closed(plant: Matrices, controller: Matrices) -> Matrices:
    """Close the plant's last outputs and inputs. The controller's states come last."""
    controls, sensors = controller[3].shape
    whole = feed_back(selected(plant, *last_first(plant, (controls, sensors))), controller)
    return selected(whole, np.s_[sensors:], np.s_[controls:])


def abscissa(plant: Matrices, controller: Matrices) -> float:
    """Return the real part of the closed loop's rightmost pole, or inf if it is ill-posed."""
    with ignoring_breakdown():
        return float(np.linalg.eigvals(closed(plant, controller)[0]).real.max(initial=-np.inf))
    return np.inf


def is_stable(A: Array) -> bool:
    return bool(np.isfinite(A).all() and (np.linalg.eigvals(A).real < 0).all())


def distinct_poles(*matrices: Array) -> Array:
    """Return each pole once, since copies would only make a grid denser."""
    poles = np.concatenate([np.linalg.eigvals(A) for A in matrices])
    return np.unique(poles.astype(np.complex64)).astype(complex)


def speed(A: Array) -> float:
    """Return the largest modulus of a pole."""
    return float(np.abs(np.linalg.eigvals(A)).max(initial=0.0))


def norm(system: Matrices) -> float:
    """Return the H∞ norm, which is inf for an unstable system."""
    A, B, C, D = system
    if not all(np.isfinite(matrix).all() for matrix in system) or not is_stable(A):
        return np.inf
    if not len(A):
        return float(np.linalg.norm(D, 2))
    sizes = *B.shape, len(C)
    return float(ab13dd("C", "I", "S", "D", *sizes, A, np.eye(len(A)), B, C, D, _NORM_ACCURACY)[0])


def response(system: Matrices, frequencies: Array) -> Array:
    return Response(*system)(AXIS.points(frequencies))
