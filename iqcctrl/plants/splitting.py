"""Splitting methods for f + g, where g is convex and need not be smooth."""

import math

from .._support.arguments import positive
from ..blocks import Gradient
from ..loop import Loop
from ._common import Class, function_class, realise, step_or, symbols, with_noise


def proximal_gradient(f: Class, step: float | None = None, *, noise: bool = False) -> Loop:
    """Return ``x⁺ = prox(x - step ∇f(x))``, for the proximal map of ``step * g``.

    Parameters
    ----------
    f : (float, float)
        mu and L of the smooth term; g is any closed convex function.
    step : float, optional
        By default ``2 / (mu + L)``.
    noise : bool
        Add the input "noise" to ∇f, and the output "error": the point at which ∇f is taken.

    Returns
    -------
    Loop
        Its blocks are ∇f at x, and ∂g at x⁺.

    Examples
    --------
    >>> import iqcctrl as iqc
    >>> round(iqc.convergence_rate(iqc.plants.proximal_gradient(f=(1, 9))).value, 5)
    0.8
    """
    mu, L = function_class("f", f)
    x, gradient, subgradient = symbols(3)
    update = x - step_or(step, 2 / (mu + L)) * (gradient + subgradient)
    plant = realise({"x": update}, ["grad_f", "subgrad_g"], {"x": x, "x_next": update})
    return Loop(with_noise(plant, noise), [Gradient(mu, L), Gradient(0, math.inf)])


def douglas_rachford(
    f: Class, step: float | None = None, *, relaxation: float = 1, noise: bool = False
) -> Loop:
    """Return ``x = prox_f(z)``, ``y = prox_g(2x - z)``, ``z⁺ = z + relaxation (y - x)``.

    Parameters
    ----------
    f : (float, float)
        mu and L of the smooth term; g is any closed convex function.
    step : float, optional
        The parameter of both proximal maps; by default ``1 / √(mu L)``.
    relaxation : float
        1 is the classical method, and 2 is Peaceman-Rachford.
    noise : bool
        Add the input "noise" to ∇f, and the output "error": the point at which ∇f is taken.

    Returns
    -------
    Loop
        Its blocks are ∇f at x, and ∂g at y.

    Examples
    --------
    >>> import iqcctrl as iqc
    >>> round(iqc.convergence_rate(iqc.plants.douglas_rachford(f=(1, 9))).value, 5)
    0.75
    """
    mu, L = function_class("f", f)
    step = step_or(step, 1 / math.sqrt(mu * L))
    z, gradient, subgradient = symbols(3)
    x = z - step * gradient
    y = 2 * x - z - step * subgradient
    update = z + positive("relaxation", relaxation) * (y - x)
    plant = realise({"z": update}, ["grad_f", "subgrad_g"], {"x": x, "y": y})
    return Loop(with_noise(plant, noise), [Gradient(mu, L), Gradient(0, math.inf)])
