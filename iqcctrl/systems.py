"""Linear systems as users bring them, turned into plain arrays with no mode lost."""

import numbers
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np
import scipy.signal
from scipy.linalg import block_diag, matrix_balance
from slycot import tb01pd

from ._arguments import Array, nonnegative, real_array, real_matrix

Matrices = tuple[Array, Array, Array, Array]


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
        return _from_polynomials(model.num, model.den, bool(model.dt), name), model.dt
    if isinstance(model, scipy.signal.StateSpace):
        return (model.A, model.B, model.C, model.D), model.dt or 0
    if isinstance(model, scipy.signal.lti | scipy.signal.dlti):
        if isinstance(model, scipy.signal.ZerosPolesGain):
            num, den = scipy.signal.zpk2tf(model.zeros, model.poles, model.gain)
        else:
            num, den = model.num, model.den
        rows = [[row] for row in np.atleast_2d(num)]
        return _from_polynomials(rows, [[den]] * len(rows), bool(model.dt), name), model.dt or 0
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


def _companion(num: Any, den: Any, name: str) -> Matrices:
    """Realise one fraction without cancelling a common root, as control.ss would."""
    num = np.trim_zeros(real_array(f"{name} numerator", num).ravel(), "f")
    den = np.trim_zeros(real_array(f"{name} denominator", den).ravel(), "f")
    if len(num) > len(den):
        raise ValueError(f"{name} is improper (more zeros than poles); add the missing poles")
    order = len(den) - 1
    num, den = np.r_[np.zeros(len(den) - len(num)), num] / den[0], den / den[0]
    A = np.eye(order, k=-1)
    A[:1] = -den[1:]
    return A, np.eye(order, 1), (num[1:] - num[0] * den[1:])[None], num[None, :1]


def _from_polynomials(nums: Any, dens: Any, discrete: bool, name: str) -> Matrices:
    rows, columns = len(nums), len(nums[0])
    places = [(i, j) for i in range(rows) for j in range(columns)]
    entries = [_companion(nums[i][j], dens[i][j], name) for i, j in places]
    if len(entries) == 1:
        return entries[0]
    entries = [_balanced(*entry) for entry in entries]
    A, B, C, D = (block_diag(*matrices) for matrices in zip(*entries, strict=True))
    spread = np.eye(columns)[[j for _, j in places]]
    gather = np.eye(rows)[[i for i, _ in places]].T
    # A pole that several entries share is one mode, so its copies have to go.
    size = np.abs(A).max(initial=0.0)
    A, B, C = _minimal(A, B @ spread, gather @ C)
    for own, *_ in entries:
        poles = np.linalg.eigvals(own)
        kept = np.linalg.eigvals(A)
        unstable = np.abs(poles) > 1 - 1e-9 if discrete else poles.real >= -1e-12 * size
        for pole in poles[unstable & (poles.imag >= 0)]:
            growth = np.abs(kept) - abs(pole) if discrete else kept.real - pole.real
            if not (growth >= -1e-6 * abs(pole) - 1e-12 * size).any():
                # It was cancelled within its entry: a hidden mode, which must be reported.
                mode = np.array([[pole.real, pole.imag], [-pole.imag, pole.real]])
                mode = mode if pole.imag else mode[:1, :1]
                A = block_diag(A, mode)
                B, C = np.pad(B, ((0, len(mode)), (0, 0))), np.pad(C, ((0, 0), (0, len(mode))))
    return A, B, C, gather @ D @ spread


def _balanced(A: Array, B: Array, C: Array, D: Array) -> Matrices:
    if not C.any():
        return A, B, C, D
    with np.errstate(all="ignore"):
        A, (scale, _) = matrix_balance(A, permute=False, separate=True)
    B, C = B / scale[:, None], C * scale
    share = np.sqrt(np.linalg.norm(C) / np.linalg.norm(B))
    return A, B * share, C / share, D


def _minimal(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    """Drop redundant states, unless that changes any entry of the frequency response."""
    states, inputs, outputs = len(A), B.shape[1], len(C)
    if not states:
        return A, B, C
    width = max(inputs, outputs)
    sizes = np.abs(np.linalg.eigvals(A))
    points = np.r_[sizes[sizes > 0], 1.0][:: 1 + states // 20] * np.exp(1.37j) * 1.01

    def response(a: Array, b: Array, c: Array) -> Array:
        return np.array([c @ np.linalg.solve(s * np.eye(len(a)) - a, b) for s in points])

    full = response(A, B, C)
    allowed = 1e-8 * np.abs(full) + 1e-11 * np.abs(full).max(axis=0) + 1e-15 * np.abs(full).max()
    for tolerance in (1e-9, 1e-12, 1e-15):
        wide_B = np.pad(B, ((0, 0), (0, width - inputs)))
        tall_C = np.pad(C, ((0, width - outputs), (0, 0)))
        a, b, c, order = tb01pd(states, inputs, outputs, A.copy(), wide_B, tall_C, tol=tolerance)
        reduced = a[:order, :order], b[:order, :inputs], c[:outputs, :order]
        if order < states and (np.abs(response(*reduced) - full) <= allowed).all():
            return reduced
    return A, B, C
