"""A linear system as plain arrays, with what is known about how it was read."""

from dataclasses import dataclass, replace
from operator import is_not

import control as ct
import numpy as np

from .._support.arguments import Array, Matrices
from .._support.quiet import quietly
from .notes import Assumed, Merged
from .rounding import Rounding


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

    @classmethod
    def of(cls, matrices: Matrices, dt: float | bool | None) -> "System":
        """Return the system with these matrices and python-control's default signal names."""
        A, B, C, D = matrices
        counts = ("u", B.shape[1]), ("y", len(C)), ("x", len(A))
        inputs, outputs, states = (tuple(f"{x}[{i}]" for i in range(n)) for x, n in counts)
        return cls(A, B, C, D, dt, inputs, outputs, states)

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


def same_timebase(first: float | bool, second: float | bool) -> bool:
    if first is True or second is True:
        return bool(first) and bool(second)
    return bool(np.isclose(first, second, rtol=1e-9, atol=0))
