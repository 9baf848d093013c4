"""Memoryless, time-invariant nonlinearities of bounded slope."""

from .._support.arguments import flag
from .base import Interval


class SlopeRestricted(Interval):
    """Time-invariant nonlinearities with φ(0) = 0 and every slope in ``[lower, upper]``.

    Parameters
    ----------
    lower, upper : float
        Bounds on ``(φ(a) - φ(b)) / (a - b)``; `upper` may be ``inf``.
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


def saturation(*, size: int = 1, repeated: bool = False) -> SlopeRestricted:
    """Return the class of symmetric unit-slope saturations, at any level.

    Parameters
    ----------
    size : int
        Number of channels.
    repeated : bool
        Whether all channels saturate at the same level.

    Returns
    -------
    SlopeRestricted
        Odd, with slope in [0, 1]. For unequal limits use ``SlopeRestricted(0, 1)``.

    Examples
    --------
    >>> import iqcctrl as iqc
    >>> iqc.saturation()
    SlopeRestricted(0, 1, odd=True)
    """
    return SlopeRestricted(0, 1, size=size, odd=True, repeated=repeated)


def deadzone(*, size: int = 1, repeated: bool = False) -> SlopeRestricted:
    """Return the class of symmetric unit-slope dead zones, of any width.

    Parameters
    ----------
    size : int
        Number of channels.
    repeated : bool
        Whether all channels have the same width.

    Returns
    -------
    SlopeRestricted
        Odd, with slope in [0, 1].

    Examples
    --------
    >>> import iqcctrl as iqc
    >>> iqc.deadzone(size=2)
    SlopeRestricted(0, 1, size=2, odd=True)
    """
    return saturation(size=size, repeated=repeated)


def relu(*, size: int = 1, repeated: bool = True) -> SlopeRestricted:
    """Return the class that holds ``max(v, 0)``.

    Parameters
    ----------
    size : int
        Number of channels.
    repeated : bool
        Whether all channels are the same function. Pass False if they have different biases.

    Returns
    -------
    SlopeRestricted
        Not odd, with slope in [0, 1].

    Examples
    --------
    >>> import iqcctrl as iqc
    >>> iqc.relu().odd
    False
    """
    return SlopeRestricted(0, 1, size=size, repeated=repeated)
