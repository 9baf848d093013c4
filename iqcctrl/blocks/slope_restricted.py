"""Memoryless, time-invariant nonlinearities of bounded slope."""

from typing import Any

from .._support.arguments import flag
from .per_channel import Channelwise


class SlopeRestricted(Channelwise):
    """Time-invariant nonlinearities with φ(0) = 0 and every slope in ``[lower, upper]``.

    Parameters
    ----------
    lower, upper : float or array_like
        Bounds on ``(φ(a) - φ(b)) / (a - b)``; `upper` may be ``inf``.
        With a value for each channel, a loop gets one block for each.
    size : int
        Number of scalar nonlinearities side by side: channel i is ``w[i] = φ_i(v[i])``.
    odd : bool
        Whether ``φ(-v) = -φ(v)``.
    repeated : bool
        Whether every channel has the very same φ.

    Examples
    --------
    >>> import iqcctrl as iqc
    >>> iqc.SlopeRestricted(0, 1, size=3, repeated=True).shape
    (3, 3)
    """

    def __init__(
        self,
        lower: float,
        upper: float,
        *,
        size: int = 1,
        odd: bool = False,
        repeated: bool = False,
    ) -> None:
        super().__init__(lower, upper, size)
        self.odd = flag("odd", odd)
        self.repeated = flag("repeated", repeated)

    @property
    def functions(self) -> list[list[list[int]]]:
        if self.repeated:
            return [[[channel] for channel in range(self.size)]]
        return super().functions


def __getattr__(name: str) -> Any:
    """These were released from here, and now build on known functions, which build on this."""
    if name not in ("saturation", "deadzone", "relu"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from . import common

    return getattr(common, name)
