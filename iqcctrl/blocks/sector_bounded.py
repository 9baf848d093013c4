"""Memoryless nonlinearities in a sector."""

from .._support.arguments import flag
from .per_channel import ScalarFunctions


class SectorBounded(ScalarFunctions):
    """Memoryless nonlinearities with ``lower * v**2 <= v * φ(v) <= upper * v**2``.

    Parameters
    ----------
    lower, upper : float or array_like
        The sector; `upper` may be ``inf``.
        With a value for each channel, a loop gets one block for each.
    size : int
        Number of scalar nonlinearities side by side: channel i is ``w[i] = φ_i(v[i])``.
    time_varying : bool
        Whether φ may also depend on time.

    Examples
    --------
    >>> import iqcctrl as iqc
    >>> iqc.SectorBounded(0, 2, time_varying=True)
    SectorBounded(0, 2, time_varying=True)
    """

    def __init__(
        self, lower: float, upper: float, *, size: int = 1, time_varying: bool = False
    ) -> None:
        super().__init__(lower, upper, size)
        self.time_varying = flag("time_varying", time_varying)
