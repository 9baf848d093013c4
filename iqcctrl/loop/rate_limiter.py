"""An actuator whose rate is limited."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._support.arguments import exact_number, positive
from ..blocks import Saturation
from ..blocks.piecewise import limits_of
from .operators import named
from .wiring import Loop


def rate_limiter(
    rate: Any,
    bandwidth: float,
    *,
    inputs: Any = None,
    outputs: Any = None,
    states: Any = None,
    name: str | None = None,
) -> Loop:
    """Return the actuator ``dx/dt = sat(bandwidth * (u - x))`` from u to x, in continuous time.

    Parameters
    ----------
    rate : float or array_like
        The limit on dx/dt, in the forms of a saturation's limit.
    bandwidth : float
        In radians per time unit.
    inputs, outputs, states, name : optional
        As for `ss`.

    Returns
    -------
    Loop

    Examples
    --------
    >>> import iqcctrl as iqc
    >>> iqc.rate_limiter(60, 20).nominal.poles().real.tolist()
    [-20.0]
    """
    positive("bandwidth", bandwidth)
    limits, gain = limits_of("rate", rate, 1), exact_number(bandwidth)
    one, zero = np.eye(len(limits), dtype=object), np.zeros((len(limits),) * 2, dtype=object)
    D = np.block([[zero, gain * one], [zero, zero]])
    loop = Loop((zero, np.c_[one, zero], np.r_[-gain * one, one], D), Saturation(limits))
    # Drop the plant's labels, whose numbering counts the saturation's channels too.
    diagram = replace(loop._draw(), input_labels=None, output_labels=None)
    return Loop._of(named(diagram, inputs, outputs, states, name))
