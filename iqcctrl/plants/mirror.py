"""Mirror descent, after Li, Laib, Hatanaka and Lestas; see docs/mirror-descent.md."""

import math

from .._support.arguments import flag, real
from ..blocks import Gradient
from ..loop import Loop
from ..multipliers import Incremental, OffByOne, Sector
from ._common import Class, function_class, realise, step_or, symbols, with_noise


def _classes(
    f: Class, phi: Class | None, phi_conjugate: Class | None
) -> tuple[Gradient, Gradient, float]:
    """Return the gradients of f and of φ's conjugate, and the best step for quadratics."""
    mu, L = function_class("f", f)
    if (phi is None) == (phi_conjugate is None):
        raise ValueError("give exactly one of phi=(mu, L) and phi_conjugate=(m, M)")
    if phi is None:
        m, M = function_class("phi_conjugate", phi_conjugate)
    else:
        M, m = (1 / bound for bound in function_class("phi", phi))
    return Gradient(mu, L), Gradient(m, M), 2 / (L * M + mu * m)


def mirror_descent(
    f: Class,
    phi: Class | None = None,
    step: float | None = None,
    *,
    phi_conjugate: Class | None = None,
    continuous: bool = False,
    momentum: float = 0,
    noise: bool = False,
) -> Loop:
    """Return mirror descent, ``z⁺ = z - step ∇f(x)`` with ``x = ∇φ̄(z)``.

    φ̄ is the conjugate of the distance-generating function φ, so ``z = ∇φ(x)``.

    Parameters
    ----------
    f, phi : (float, float)
        mu and L of the objective and of φ. With ``phi=(1, 1)`` this is gradient descent.
    step : float, optional
        By default ``2 / (L M + mu m)``, and 1 in continuous time.
    phi_conjugate : (float, float), optional
        The class (m, M) of φ̄, in place of `phi`.
    continuous : bool
        Return the flow ``dz/dt = -step ∇f(x)``.
    momentum : float
        Adds ``momentum (z - z⁻)`` to the update; discrete time only.
    noise : bool
        Add the input "noise" to ∇f, and the output "error": the point at which ∇f is taken.

    Returns
    -------
    Loop
        Its blocks are ∇f at x, and ∇φ̄ at z.

    Examples
    --------
    >>> import iqcctrl as iqc
    >>> flow = iqc.plants.mirror_descent(f=(2, 50), phi=(0.1, 1), continuous=True)
    >>> round(iqc.convergence_rate(flow).value, 4)
    2.0
    """
    objective, mirror, best = _classes(f, phi, phi_conjugate)
    continuous, momentum = flag("continuous", continuous), real("momentum", momentum)
    if continuous and momentum:
        raise ValueError("momentum applies in discrete time; drop it, or drop continuous=True")
    z, *previous, gradient, x = symbols(4 if momentum else 3)
    descent = -step_or(step, 1 if continuous else best) * gradient
    updates = {"z": descent if continuous else z + descent}
    if momentum:
        updates = {"z": z + descent + momentum * (z - previous[0]), "z_previous": z}
    plant = realise(
        updates, ["grad_f", "grad_phi_conjugate"], {"x": x, "z": z}, 0 if continuous else True
    )
    return Loop(with_noise(plant, noise), [objective, mirror])


def projected_mirror_descent(
    f: Class,
    phi: Class | None = None,
    step: float | None = None,
    *,
    phi_conjugate: Class | None = None,
    form: str = "compact",
    noise: bool = False,
) -> Loop:
    """Return mirror descent on a convex set: ``z⁺ = z - step ∇f(x) - t⁺``, t in the normal cone.

    Parameters
    ----------
    f, phi, step, phi_conjugate
        As for `mirror_descent`.
    form : {"compact", "paper"}
        "compact" has the state ``z + t`` and the blocks ∇f at x, ∇φ̄ at z, and the normal cone at
        x. "paper" has the state z and four channels: ∇f at x, ∇φ̄ at z, the cone at x⁺, and ∇φ̄ at
        z⁺. Its default multipliers are the paper's nine valid IQCs.
    noise : bool
        Add the input "noise" to ∇f, and the output "error": the point at which ∇f is taken.

    Returns
    -------
    Loop

    Examples
    --------
    >>> import iqcctrl as iqc
    >>> loop = iqc.plants.projected_mirror_descent(f=(1, 3), phi=(1, 3))
    >>> round(iqc.convergence_rate(loop).value, 5)
    0.8
    """
    objective, mirror, best = _classes(f, phi, phi_conjugate)
    step, cone = step_or(step, best), Gradient(0, math.inf)
    inputs = ["grad_f", "grad_phi_conjugate", "normal"]
    if form == "compact":
        total, gradient, x, normal = symbols(4)
        z = total - normal
        outputs = {"x": x, "z": z, "x_at_cone": x}
        plant = realise({"z_plus_normal": z - step * gradient}, inputs, outputs)
        return Loop(with_noise(plant, noise), [objective, mirror, cone])
    if form != "paper":
        raise ValueError(f"form must be 'compact' or 'paper', got {form!r}")
    z, gradient, x, normal, x_next = symbols(5)
    z_next = z - step * gradient - normal
    outputs = {"x": x, "z": z, "x_next": x_next, "z_next": z_next}
    plant = realise({"z": z_next}, [*inputs, "grad_phi_conjugate_next"], outputs)
    return Loop(
        with_noise(plant, noise),
        [objective, Gradient(mirror.mu, mirror.L, evaluations=2), cone],
        inputs=[0, 1, 3, 2],
        outputs=[0, 1, 3, 2],
        multipliers=Sector() + OffByOne() + Incremental(),
    )
