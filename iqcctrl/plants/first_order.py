"""Gradient methods with one step of memory."""

import math

from ..blocks import Gradient
from ..loop import Loop
from ._common import Class, function_class, realise, step_or, symbols, value_or, with_noise


def gradient_descent(f: Class, step: float | None = None, *, noise: bool = False) -> Loop:
    """Return ``x⁺ = x - step ∇f(x)``.

    Parameters
    ----------
    f : (float, float)
        mu and L of the objective.
    step : float, optional
        By default ``2 / (mu + L)``.
    noise : bool
        Add the input "noise" to ∇f, and the output "error": the point at which ∇f is taken.

    Returns
    -------
    Loop

    Examples
    --------
    >>> import iqcctrl as iqc
    >>> round(iqc.convergence_rate(iqc.plants.gradient_descent(f=(1, 9))).value, 5)
    0.8
    """
    mu, L = function_class("f", f)
    x, gradient = symbols(2)
    update = x - step_or(step, 2 / (mu + L)) * gradient
    plant = realise({"x": update}, ["grad_f"], {"x": x})
    return Loop(with_noise(plant, noise), Gradient(mu, L))


def _two_step(
    mu: float, L: float, step: float, momentum: float, lookahead: float, noise: bool
) -> Loop:
    x, previous, gradient = symbols(3)
    updates = {"x": x + momentum * (x - previous) - step * gradient, "x_previous": x}
    plant = realise(updates, ["grad_f"], {"y": x + lookahead * (x - previous)})
    return Loop(with_noise(plant, noise), Gradient(mu, L))


def heavy_ball(
    f: Class, step: float | None = None, *, momentum: float | None = None, noise: bool = False
) -> Loop:
    """Return Polyak's ``x⁺ = x + momentum (x - x⁻) - step ∇f(x)``.

    Parameters
    ----------
    f : (float, float)
        mu and L of the objective.
    step, momentum : float, optional
        By default the best for quadratics: ``4 / (√L + √mu)²`` and ``((√κ - 1) / (√κ + 1))²``.
    noise : bool
        Add the input "noise" to ∇f, and the output "error": the point at which ∇f is taken.

    Returns
    -------
    Loop

    Examples
    --------
    >>> import iqcctrl as iqc
    >>> iqc.analyze(iqc.plants.heavy_ball(f=(1, 5))).certified
    True
    """
    mu, L = function_class("f", f)
    low, high = math.sqrt(mu), math.sqrt(L)
    momentum = value_or("momentum", momentum, ((high - low) / (high + low)) ** 2)
    return _two_step(mu, L, step_or(step, 4 / (high + low) ** 2), momentum, 0, noise)


def nesterov(
    f: Class, step: float | None = None, *, momentum: float | None = None, noise: bool = False
) -> Loop:
    """Return Nesterov's ``x⁺ = y - step ∇f(y)`` with ``y = x + momentum (x - x⁻)``.

    Parameters
    ----------
    f : (float, float)
        mu and L of the objective.
    step, momentum : float, optional
        By default ``1 / L`` and ``(√κ - 1) / (√κ + 1)``.
    noise : bool
        Add the input "noise" to ∇f, and the output "error": the point at which ∇f is taken.

    Returns
    -------
    Loop

    Examples
    --------
    >>> import iqcctrl as iqc
    >>> round(iqc.convergence_rate(iqc.plants.nesterov(f=(1, 10))).value, 4)
    0.7518
    """
    mu, L = function_class("f", f)
    low, high = math.sqrt(mu), math.sqrt(L)
    momentum = value_or("momentum", momentum, (high - low) / (high + low))
    return _two_step(mu, L, step_or(step, 1 / L), momentum, momentum, noise)


def triple_momentum(
    f: Class,
    step: float | None = None,
    *,
    momentum: float | None = None,
    lookahead: float | None = None,
    noise: bool = False,
) -> Loop:
    """Return ``x⁺ = x + momentum (x - x⁻) - step ∇f(x + lookahead (x - x⁻))``.

    Parameters
    ----------
    f : (float, float)
        mu and L of the objective.
    step, momentum, lookahead : float, optional
        By default those of Van Scoy, Freeman and Lynch: with ``ρ = 1 - 1/√κ``, ``(1 + ρ) / L``,
        ``ρ² / (2 - ρ)`` and ``ρ² / ((1 + ρ)(2 - ρ))``.
    noise : bool
        Add the input "noise" to ∇f, and the output "error": the point at which ∇f is taken.

    Returns
    -------
    Loop

    Examples
    --------
    >>> import iqcctrl as iqc
    >>> round(iqc.convergence_rate(iqc.plants.triple_momentum(f=(1, 100))).value, 5)
    0.9
    """
    mu, L = function_class("f", f)
    rho = 1 - math.sqrt(mu / L)
    momentum = value_or("momentum", momentum, rho**2 / (2 - rho))
    lookahead = value_or("lookahead", lookahead, rho**2 / ((1 + rho) * (2 - rho)))
    return _two_step(mu, L, step_or(step, (1 + rho) / L), momentum, lookahead, noise)
