"""The functions with which a user makes the common nonlinearities. No proof rests on this file."""

import math
from typing import Any

from .._support.arguments import flag
from .activations import Relu, Tanh
from .piecewise import Deadzone, LookupTable, Saturation, limits_of
from .slope_restricted import SlopeRestricted
from .smooth import AnyPolynomial, Polynomial, Sine


def saturation(limit: Any = None, *, size: int = 1, repeated: bool = False) -> SlopeRestricted:
    """Return the unit-slope saturation at `limit`, or the class of symmetric ones at any level.

    Parameters
    ----------
    limit : float or array_like, optional
        A positive number, a pair ``(lower, upper)`` with ``lower < 0 < upper``, or a list with
        one of these for each channel. A region or an ``up_to=`` gain needs it.
    size : int
        Number of channels.
    repeated : bool
        For the class: whether all channels saturate at the same level.

    Returns
    -------
    SlopeRestricted
        With slope in [0, 1]; odd unless the limits are unequal.

    Examples
    --------
    >>> import iqcctrl as iqc
    >>> iqc.saturation()
    SlopeRestricted(0, 1, odd=True)
    >>> iqc.saturation([1, 2])([3, -3]).tolist()
    [1.0, -2.0]
    """
    if limit is not None:
        return Saturation(limits_of("limit", limit, size))
    return SlopeRestricted(0, 1, size=size, odd=True, repeated=repeated)


def deadzone(width: Any = None, *, size: int = 1, repeated: bool = False) -> SlopeRestricted:
    """Return ``v - saturation(width)(v)``, or the class of symmetric dead zones of any width.

    Parameters
    ----------
    width : float or array_like, optional
        The output is zero from ``-width`` to `width`. It takes the forms of a saturation's limit.
    size : int
        Number of channels.
    repeated : bool
        For the class: whether all channels have the same width.

    Returns
    -------
    SlopeRestricted
        With slope in [0, 1]; odd unless the two sides are unequal.

    Examples
    --------
    >>> import iqcctrl as iqc
    >>> iqc.deadzone(size=2)
    SlopeRestricted(0, 1, size=2, odd=True)
    """
    if width is not None:
        return Deadzone(limits_of("width", width, size))
    return saturation(size=size, repeated=repeated)


def relu(*, size: int = 1, repeated: bool = True, exact: bool = False) -> SlopeRestricted:
    """Return the class that holds ``max(v, 0)``, or that very function.

    Parameters
    ----------
    size : int
        Number of channels.
    repeated : bool
        For the class: whether all channels are the same function. Pass False if they have
        different biases.
    exact : bool
        Every channel is ``max(v, 0)`` itself.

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
    if flag("exact", exact):
        return Relu(size=size)
    return SlopeRestricted(0, 1, size=size, repeated=repeated)


def tanh(*, size: int = 1) -> Tanh:
    """Return the hyperbolic tangent, as a known function.

    Parameters
    ----------
    size : int
        Number of channels.

    Returns
    -------
    Block

    Examples
    --------
    >>> import iqcctrl as iqc
    >>> [round(end, 2) for end in iqc.tanh().local(0, 1.0).sector]  # while |v| <= 1
    [0.76, 1.0]
    """
    return Tanh(size=size)


def sine(*, size: int = 1) -> Sine:
    """Return the sine of an angle in radians, as a known function.

    Parameters
    ----------
    size : int
        Number of channels.

    Returns
    -------
    Block

    Examples
    --------
    >>> import iqcctrl as iqc
    >>> [round(end, 2) for end in iqc.sine().local(0, 1.0).slopes]  # while |v| <= 1
    [0.54, 1.0]
    """
    return Sine(size=size)


def polynomial(coefficients: Any, *, size: int = 1) -> AnyPolynomial:
    """Return a polynomial, as a known function.

    Global questions can use it only if its slope is bounded below: odd degree, rising. Otherwise
    negate it, and change the sign in the plant.

    Parameters
    ----------
    coefficients : array_like
        In descending powers, as for `numpy.polyval`. The last is 0.
    size : int
        Number of channels.

    Returns
    -------
    Block

    Examples
    --------
    >>> import iqcctrl as iqc
    >>> float(iqc.polynomial([1, 0, -1, 0])(2.0))
    6.0
    """
    block = AnyPolynomial(coefficients, size=size)
    bounded_below = block.local(0, math.inf).slopes[0] > -math.inf
    return Polynomial(coefficients, size=size) if bounded_below else block


def lookup_table(x: Any, y: Any, *, size: int = 1) -> LookupTable:
    """Return the function that interpolates a table linearly, and is constant beyond its ends.

    Parameters
    ----------
    x, y : array_like
        The table. `x` increases, and the curve passes through the origin.
    size : int
        Number of channels.

    Returns
    -------
    Block

    Examples
    --------
    >>> import iqcctrl as iqc
    >>> float(iqc.lookup_table([-1, 0, 2], [-3, 0, 1])(1.0))
    0.5
    """
    return LookupTable(x, y, size=size)
