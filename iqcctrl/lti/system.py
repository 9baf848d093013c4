"""Linear systems as users bring them, turned into plain arrays with no mode lost."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import is_not
from typing import Any

import control as ct
import numpy as np
import scipy.signal
import scipy.sparse

from .._support.arguments import Array, Matrices, exact_array, nonnegative, real_array, real_matrix
from .._support.limits import MOST_STATES
from .._support.quiet import quietly
from .realisation import Assumed, Merged, Realised, from_polynomials, from_roots, require_states
from .realisation.ratios import Lost, rational
from .rounding import Rounding
from .stacking import stacked, unstacked

#: Realises a model, given whether it is discrete and what to call it.
Recipe = Callable[[bool, str], Realised]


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
    #: What the exact model has beyond these floats, if they were rounded from one.
    rounding: Rounding | None = None

    def __post_init__(self) -> None:
        # A copy with other matrices is another model, of which the record is not true.
        if self.rounding and any(map(is_not, self.rounding.matrices, self.matrices)):
            object.__setattr__(self, "rounding", None)

    @property
    def matrices(self) -> Matrices:
        return self.A, self.B, self.C, self.D

    @property
    def is_merged(self) -> bool:
        """Whether modes were merged that the user's model shares only up to rounding."""
        return any(isinstance(note, Merged) for note in self.notes)

    @property
    def assumptions(self) -> tuple[str, ...]:
        """What must be true of the user's model for these matrices to stand for it."""
        return tuple({note.assumption: 0 for note in self.notes if isinstance(note, Assumed)})

    @property
    def merged_speeds(self) -> Array:
        """The size of each row of A when its mode was merged so; zero for any other state."""
        if self.rounding and self.rounding.merged:
            return np.array(self.rounding.merged)
        return np.abs(self.A).sum(axis=1) if self.is_merged else np.zeros(len(self.A))

    def with_signs(self, signs: Array) -> "System":
        """Return the system with each input multiplied by 1 or -1."""
        matrices = self.A, self.B * signs, self.C, self.D * signs
        rounding = self.rounding and self.rounding.scaled(matrices, signs)
        return replace(self, B=matrices[1], D=matrices[3], rounding=rounding)

    def to_control(self) -> ct.StateSpace:
        matrices = (self.A.copy(), self.B.copy(), self.C.copy(), self.D.copy())
        names = {name: list(getattr(self, name)) for name in ("inputs", "outputs", "states")}
        with quietly():  # python-control warns of its own use of NumPy
            return ct.StateSpace(*matrices, self.dt, **names, remove_useless_states=False)


def as_system(model: Any, name: str = "plant", dt: Any = None) -> System:
    """Return `model` as a System. Only a static gain may leave its timebase as None."""
    if isinstance(model, System):
        return model
    realise, own_dt = _read(model, name)
    own_dt, dt = _timebase(own_dt), _timebase(dt)
    if own_dt is not None and dt is not None and not same_timebase(own_dt, dt):
        raise ValueError(f"mixed timebases: dt={dt}, but {name} has dt={own_dt}; drop dt")
    dt = dt if own_dt is None else own_dt
    realised = realise(bool(dt), name)
    (A, B, C, D), lost = _in_floats(_conform(realised.matrices, name), name)
    if dt is None and isinstance(model, tuple | list) and len(A):
        dt = 0
    if dt is None and len(A):
        raise ValueError(
            f"{name} has an unspecified timebase (dt=None); use dt=0 for continuous time, "
            "or dt=True or a sample time for discrete time"
        )

    def labels(attribute: str, prefix: str, count: int) -> tuple[str, ...]:
        given = getattr(model, attribute, None) or []
        return tuple(given if len(given) == count else (f"{prefix}[{i}]" for i in range(count)))

    names = labels("input_labels", "u", B.shape[1]), labels("output_labels", "y", len(C))
    states = labels("state_labels", "x", len(A))
    rounding = Rounding((A, B, C, D), lost) if (lost := lost or realised.lost) else None
    return System(A, B, C, D, dt, *names, states, realised.notes, realised.doubt, rounding)


def same_timebase(first: float | bool, second: float | bool) -> bool:
    if first is True or second is True:
        return bool(first) and bool(second)
    return bool(np.isclose(first, second, rtol=1e-9, atol=0))


def _timebase(dt: Any) -> float | bool | None:
    if isinstance(dt, np.ndarray | np.generic) and dt.size == 1:
        dt = dt.item()
    if dt is None or dt is True:
        return dt
    return 0 if dt is False else nonnegative("dt", dt) or 0


def _given(*matrices: Any) -> Recipe:
    return lambda discrete, name: Realised(matrices)


def _read_as(form: str, recipe: Recipe) -> Recipe:
    """Have every result say how a tuple was read, where another reading is conceivable."""

    def noted(discrete: bool, name: str) -> Realised:
        realised = recipe(discrete, name)
        return replace(realised, notes=(f"the {name} was read as {form}", *realised.notes))

    return noted


def _column(num: Any, den: Any, name: str) -> Recipe:
    """Read scipy's form: one denominator, and a numerator for each output."""
    nums = exact_array(num, real_matrix(f"{name} numerator", num))
    den = exact_array(den, real_array(f"{name} denominator", den))
    if den.size != max(den.shape, default=1):
        raise ValueError(f"{name} denominator must be one vector; for a matrix use control.tf")
    if nums.shape[1] == 1 and den.shape[1:] == (1,):  # both were saved as columns
        nums = nums.T
    return partial(from_polynomials, [[row] for row in nums], [[den]] * len(nums))


def _read(model: Any, name: str) -> tuple[Recipe, Any]:
    """Return how to realise `model`, and its own timebase."""
    if isinstance(model, ct.FrequencyResponseData):
        raise TypeError(
            f"{name} is frequency response data only; fit a state-space model or a transfer "
            "function to it first"
        )
    if isinstance(model, ct.StateSpace):
        return _given(model.A, model.B, model.C, model.D), model.dt
    if isinstance(model, ct.TransferFunction):
        return partial(from_polynomials, model.num, model.den), model.dt
    if isinstance(model, scipy.signal.lti | scipy.signal.dlti):
        # A dlti is discrete by its class, whatever it has for a sample time.
        dt = (_timebase(model.dt) or True) if isinstance(model, scipy.signal.dlti) else 0
        if isinstance(model, scipy.signal.StateSpace):
            return _given(model.A, model.B, model.C, model.D), dt
        if isinstance(model, scipy.signal.ZerosPolesGain):
            return partial(from_roots, model.zeros, model.poles, model.gain), dt
        return _column(model.num, model.den, name), dt
    if _is_matrix(model) and len(model) == 4 and all(len(row) == 1 for row in model):
        raise ValueError(
            f"{name} is ambiguous: give a tuple for (A, B, C, D), or an array for a gain"
        )
    if isinstance(model, tuple | list) and len(model) in (4, 5) and not _is_matrix(model):
        if len(model) == 4 and _is_sampled_zpk(model):
            # One state fits this shape too, unless the types are just those of cont2discrete.
            computed = isinstance(model[1], np.ndarray) and isinstance(model[2], np.floating)
            if len(model[0]) == len(model[1]) == 1 and not computed:
                return _read_as("(A, B, C, D), not as zeros and poles", _given(*model)), None
            return _read_as("(zeros, poles, gain, dt)", partial(from_roots, *model[:3])), model[3]
        return _given(*model[:4]), model[4] if len(model) == 5 else None
    if isinstance(model, tuple | list) and len(model) in (2, 3):
        shapes = {_shape(item) for item in model}
        if None not in shapes and (isinstance(model, tuple) or len(shapes) > 1):
            return _read_short(model, name)
    if isinstance(model, numbers.Real | np.ndarray | list) or scipy.sparse.issparse(model):
        return _given([], [], [], model), None
    raise TypeError(
        f"{name} must be a linear system (python-control or scipy.signal), an (A, B, C, D) or "
        f"(num, den) tuple or a constant gain, got {type(model).__name__}"
    )


def _read_short(model: Any, name: str) -> tuple[Recipe, Any]:
    """Read (num, den), (num, den, dt) or (zeros, poles, gain)."""
    first, second, *rest = model
    rows = all(isinstance(item, tuple) and len(item) == len(first) for item in model)
    if rows or not (_shape(first) or _shape(second)) or (rest and np.size(rest[0]) != 1):
        raise ValueError(
            f"{name} is ambiguous: give an array for a gain, control.tf(num, den) for a transfer "
            "function, or all of (A, B, C, D)"
        )
    if not rest:
        return _column(first, second, name), None
    last = np.asarray(rest[0]).item()
    if not np.size(first) or np.iscomplexobj(first) or np.iscomplexobj(second):
        return partial(from_roots, first, second, last), None
    # cont2discrete gives its numerator as a row of a matrix, and no gain is a flag or zero.
    if not last or last is True or (np.ndim(first), np.ndim(second)) == (2, 1):
        return _column(first, second, name), last
    if np.size(second) and np.ravel(second)[0] == 1 and 0 < last < 1:
        return _read_as("(num, den, dt)", _column(first, second, name)), last
    raise ValueError(
        f"{name} is ambiguous: give control.tf(num, den, dt) or control.zpk(zeros, poles, gain)"
    )


def _is_sampled_zpk(model: Any) -> bool:
    """Tell cont2discrete's (zeros, poles, gain, dt) from (A, B, C, D)."""
    shapes = [_shape(item) for item in model]
    if [None if shape is None else len(shape) for shape in shapes] != [1, 1, 0, 0]:
        return False
    return bool(model[3] and len(model[1]))


def _shape(item: Any) -> tuple[int, ...] | None:
    """Return the shape of an array of numbers, or None for anything else."""
    if not isinstance(item, numbers.Number | np.generic | np.ndarray | list | tuple | None):
        return None
    try:
        array = np.asarray(item)
    except ValueError:
        return None
    return None if array.dtype.kind in "SU" else array.shape


def _is_matrix(model: Any) -> bool:
    return isinstance(model, list) and all(
        isinstance(row, list) and row and all(np.isscalar(entry) for entry in row) for row in model
    )


def _in_floats(matrices: Matrices, name: str) -> tuple[Matrices, Lost]:
    """Round any Fractions, and return what they lost."""
    if all(matrix.dtype == float for matrix in matrices):
        return matrices, {}
    exact = stacked(matrices)
    floats = real_array(name, exact)
    if ((floats == 0) & (exact != 0)).any():
        raise ValueError(f"{name} has coefficients beyond the range of floats; change its units")
    places = np.argwhere(exact != floats).tolist()
    lost = {(i, j): rational(exact[i, j]) - rational(floats[i, j]) for i, j in places}
    return unstacked(floats, len(matrices[0])), lost


def _conform(matrices: Any, name: str) -> Matrices:
    # Sizes come first, since a sparse matrix may be far too large to fill in.
    if scipy.sparse.issparse(matrices[0]):
        require_states(min(matrices[0].shape), name)
    for letter, matrix in zip("ABCD", matrices, strict=True):
        if scipy.sparse.issparse(matrix) and math.prod(matrix.shape) > MOST_STATES**2:
            raise ValueError(
                f"{name} {letter} has the shape {matrix.shape} and the limit is {MOST_STATES} x "
                f"{MOST_STATES} entries; keep only the inputs and outputs that the question needs"
            )
    pairs = zip("ABCD", matrices, strict=True)
    A, B, C, D = (exact_array(m, real_matrix(f"{name} {x}", m)) for x, m in pairs)
    states = len(A) if A.size else 0
    if not states and not B.size and not C.size:
        A, B, C = np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0))
    if len(B) == 1 and B.size == states:
        B = B.T
    if states == 1 and np.ndim(matrices[2]) == 1:  # squeezed: one state, several outputs
        C = C.T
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
