"""Memoryless, time-invariant nonlinearities of bounded slope."""

from .._support.arguments import flag
from .per_channel import ScalarFunctions


class SlopeRestricted(ScalarFunctions):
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
