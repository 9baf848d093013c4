"""Linear systems as users bring them, turned into plain arrays with no mode lost."""

import numbers
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np
import scipy.signal

from ._arguments import Array, Matrices, nonnegative, real_matrix
from .realisation import from_polynomials, from_roots


@dataclass(frozen=True, eq=False)
class System:
    """A realisation with its timebase and signal names. Unlike a StateSpace, it pickles."""

    A: Array
    B: Array
    C: Array
    D: Array
    dt: float | bool | None
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    states: tuple[str, ...]
    #: What reading the user's model changed; every result repeats it.
    notes: tuple[str, ...] = ()
    #: Why an unstable mode here need not be one of the user's model, if that is so.
    doubt: str | None = None

    def to_control(self) -> ct.StateSpace:
        matrices = (self.A.copy(), self.B.copy(), self.C.copy(), self.D.copy())
        return ct.StateSpace(
            *matrices,
            self.dt,
            inputs=list(self.inputs),
            outputs=list(self.outputs),
            states=list(self.states),
            remove_useless_states=False,
        )


def as_system(model: Any, name: str = "plant", dt: Any = None) -> System:
    """Return `model` as a System. Only a static gain may leave its timebase as None."""
    if isinstance(model, System):
        return model
    matrices, own_dt = _realise(model, name)
    A, B, C, D = _conform(matrices, name)
    own_dt, dt = _timebase(own_dt), _timebase(dt)
    if own_dt is None and dt is None and isinstance(model, tuple | list) and len(A):
        own_dt = 0
    if own_dt is not None and dt is not None and not same_timebase(own_dt, dt):
        raise ValueError(f"mixed timebases: dt={dt}, but {name} has dt={own_dt}; drop dt")
    dt = dt if own_dt is None else own_dt
    if dt is None and len(A):
        raise ValueError(
            f"{name} has an unspecified timebase (dt=None); use dt=0 for continuous time, "
            "or dt=True or a sample time for discrete time"
        )

    def labels(attribute: str, prefix: str, count: int) -> tuple[str, ...]:
        given = getattr(model, attribute, None) or []
        return tuple(given if len(given) == count else (f"{prefix}[{i}]" for i in range(count)))

    names = labels("input_labels", "u", B.shape[1]), labels("output_labels", "y", len(C))
    return System(A, B, C, D, dt, *names, labels("state_labels", "x", len(A)))


def same_timebase(first: float | bool, second: float | bool) -> bool:
    if first is True or second is True:
        return bool(first) and bool(second)
    return bool(np.isclose(first, second, rtol=1e-9, atol=0))


def _timebase(dt: Any) -> float | bool | None:
    if dt is None or dt is True:
        return dt
    return 0 if dt is False else nonnegative("dt", dt) or 0


def _realise(model: Any, name: str) -> tuple[Any, Any]:
    if isinstance(model, ct.FrequencyResponseData):
        raise TypeError(
            f"{name} is frequency response data only; fit a state-space model or a transfer "
            "function to it first"
        )
    if isinstance(model, ct.StateSpace):
        return (model.A, model.B, model.C, model.D), model.dt
    if isinstance(model, ct.TransferFunction):
        return from_polynomials(model.num, model.den, name), model.dt
    if isinstance(model, scipy.signal.StateSpace):
        return (model.A, model.B, model.C, model.D), model.dt or 0
    if isinstance(model, scipy.signal.ZerosPolesGain):
        return from_roots(model.zeros, model.poles, model.gain, name), model.dt or 0
    if isinstance(model, scipy.signal.TransferFunction):
        rows = [[row] for row in np.atleast_2d(model.num)]
        return from_polynomials(rows, [[model.den]] * len(rows), name), model.dt or 0
    if _is_matrix(model) and len(model) == 4 and all(len(row) == 1 for row in model):
        raise ValueError(
            f"{name} is ambiguous: give a tuple for (A, B, C, D), or an array for a gain"
        )
    if isinstance(model, tuple | list) and len(model) in (4, 5) and not _is_matrix(model):
        return model[:4], model[4] if len(model) == 5 else None
    if isinstance(model, numbers.Real | np.ndarray | list):
        return ([], [], [], model), None
    raise TypeError(
        f"{name} must be a linear system (python-control or scipy.signal), an (A, B, C, D) tuple "
        f"or a constant gain, got {type(model).__name__}"
    )


def _is_matrix(model: Any) -> bool:
    return isinstance(model, list) and all(
        isinstance(row, list) and row and all(np.isscalar(entry) for entry in row) for row in model
    )


def _conform(matrices: Any, name: str) -> Matrices:
    A, B, C, D = (real_matrix(f"{name} {x}", m) for x, m in zip("ABCD", matrices, strict=True))
    states = len(A) if A.size else 0
    if not states and not B.size and not C.size:
        A, B, C = np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0))
    if len(B) == 1 and B.size == states:
        B = B.T
    if D.size <= 1 and not D.any():
        D = np.zeros((len(C), B.shape[1]))
    if np.ndim(matrices[3]) == 1 and D.shape[::-1] == (len(C), B.shape[1]):
        D = D.T
    outputs, inputs = D.shape
    if (A.shape, B.shape, C.shape) != ((states, states), (states, inputs), (outputs, states)):
        raise ValueError(
            f"the sizes of {name}'s matrices do not match: A is {A.shape}, B {B.shape}, "
            f"C {C.shape} and D {D.shape}, where (n, n), (n, m), (p, n) and (p, m) are needed"
        )
    return A, B, C, D
