"""The four questions."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ._arguments import optional_rate, positive
from .claim import Claim
from .export import picos_problem
from .inquiry import Inquiry
from .loop import Loop, Multipliers
from .progress import working
from .result import Result
from .search import Ladder
from .settings import quietly
from .witness import worst_gain, worst_margin, worst_rate

if TYPE_CHECKING:
    import picos

# With no witness to bound it, a search stops this far beyond its natural scale.
_CAP = 1e6


def analyze(
    loop: Loop,
    multipliers: Multipliers = None,
    *,
    rate: float | None = None,
    solver: str | None = None,
    method: str = "auto",
) -> Result:
    """Prove that the loop is stable, or that it converges at `rate`.

    Parameters
    ----------
    loop : Loop
    multipliers : IQCMultiplier or list, optional
        One expression, whose terms go on every block that they fit, or a list with an entry per
        block. Blocks that get none have theirs chosen, and grown while the bound improves.
    rate : float, optional
        ρ in (0, 1] in discrete time, or α >= 0 in continuous time; see `convergence_rate`.
    solver : str, optional
        "clarabel", "cvxopt" or another SDP solver of PICOS. By default Clarabel, with CVXOPT as
        a second opinion.
    method : {"auto", "lmi", "frequency"}
        Solve the KYP LMI, or solve for the multiplier alone and recover P afterwards.

    Returns
    -------
    Result
        Its `value` is None; `attained` is the rate of the slowest member found.

    Examples
    --------
    >>> import control as ct, iqcctrl as iqc
    >>> loop = iqc.lure(ct.tf(1, [1, 0]), iqc.SectorBounded(1, 5))
    >>> [iqc.analyze(loop, rate=rate).certified for rate in (None, 0.9, 1.1)]
    [True, True, False]
    """
    inquiry = Inquiry("stability" if rate is None else "rate", loop, multipliers, solver, method)
    rate = optional_rate(rate, loop.discrete)
    with working("analyze", len(loop.system.A)) as progress:
        if (model := inquiry.prepare()) is None:
            return inquiry.ill_posed()
        if inquiry.has_members:
            inquiry.witness = slowest = worst_rate(loop, model, accurate=True)
            slow = False
            if rate is not None and slowest.pole:
                excess = slowest.value - rate if loop.discrete else rate - slowest.value
                slow = excess > slowest.pole.error
            if slowest.unstable or slow:
                return inquiry.refuted()
        return inquiry.decide(Claim(inquiry.kind, rate), progress)


def convergence_rate(
    loop: Loop,
    multipliers: Multipliers = None,
    *,
    tol: float = 1e-6,
    solver: str | None = None,
    method: str = "auto",
) -> Result:
    """Return the fastest rate of convergence that can be proved.

    In discrete time that is the least ρ with ``|x_k| <= c ρ**k |x_0|``, per sample. In continuous
    time it is the greatest α with ``|x(t)| <= c exp(-α t) |x_0|``.

    Parameters
    ----------
    loop : Loop
    multipliers : IQCMultiplier or list, optional
        As for `analyze`.
    tol : float
        Accuracy of the search: absolute for ρ (and at most 2% of 1 - ρ), relative for α.
    solver, method : str, optional
        As for `analyze`.

    Returns
    -------
    Result

    Examples
    --------
    >>> import iqcctrl as iqc
    >>> result = iqc.convergence_rate(iqc.plants.mirror_descent(f=(1, 3), phi=(1, 3)))
    >>> round(result.value, 5), round(result.attained, 5)
    (0.8, 0.8)
    """
    inquiry, tol = Inquiry("rate", loop, multipliers, solver, method), _tolerance(tol)
    if not len(loop.system.A):
        raise ValueError("loop has no states, so it has no convergence rate; use analyze")
    with working("convergence_rate", len(loop.system.A)) as progress:
        if (model := inquiry.prepare()) is None:
            return inquiry.ill_posed()
        if inquiry.has_members:
            inquiry.witness = worst_rate(loop, model, accurate=True)
            if inquiry.witness.unstable:
                return inquiry.refuted()
        attained = inquiry.witness.value if inquiry.witness else None
        if loop.discrete:
            limit = 1 - (attained or 0.0)
            ladder = Ladder(lambda u: Claim("rate", 1 - u), lambda u: min(tol, 0.02 * u), limit)
        else:
            speed = float(np.abs(model.response.poles).max()) or 1.0
            ladder = Ladder(lambda u: Claim("rate", u), lambda u: tol * u, attained or _CAP * speed)
            ladder = ladder if attained else replace(ladder, guess=speed)
        weakest = Claim("rate", float(loop.discrete))
        return inquiry.optimise(replace(ladder, weakest=weakest), progress, patience=1)


def stability_margin(
    loop: Loop,
    multipliers: Multipliers = None,
    *,
    tol: float = 1e-4,
    solver: str | None = None,
    method: str = "auto",
) -> Result:
    """Return the greatest factor by which every block's range can provably grow.

    A range grows about zero if it holds zero, and otherwise about its midpoint. A margin above 1
    means that the loop is stable as it stands.

    Parameters
    ----------
    loop : Loop
    multipliers : IQCMultiplier or list, optional
        As for `analyze`. Your own describe the block as it stands, and grow with it.
    tol : float
        Relative accuracy of the search.
    solver, method : str, optional
        As for `analyze`.

    Returns
    -------
    Result
        `attained` is the least factor found at which a linear member is unstable.

    Examples
    --------
    >>> import control as ct, iqcctrl as iqc
    >>> loop = iqc.lure(ct.tf(1, [1, 3, 3, 1]), iqc.saturation())
    >>> result = iqc.stability_margin(loop)
    >>> round(result.value, 2), round(result.attained, 2)
    (8.0, 8.0)
    """
    inquiry, tol = Inquiry("margin", loop, multipliers, solver, method), _tolerance(tol)
    if not loop.blocks:
        raise ValueError("loop has no blocks, so it has no margin; use analyze")
    for index, term in inquiry.terms:
        if term.assumed and not loop.blocks[index].grows_affinely:
            raise ValueError(
                f"multipliers: {term} says nothing about {loop.blocks[index]} once that has "
                "grown; call analyze on the larger block instead"
            )
    with working("stability_margin", len(loop.system.A)) as progress:
        if (model := inquiry.prepare()) is None:
            return inquiry.ill_posed()
        scale = 1 / (model.loop_gain() or 1.0)
        cap = max(_CAP * scale, 10)
        if inquiry.has_members:
            shrunk = Loop(
                loop.system,
                Claim("margin", 0.0).blocks(loop),
                inputs=loop.inputs,
                outputs=loop.outputs,
            )
            centre = worst_rate(shrunk, model)
            if centre.unstable:
                inquiry.witness = replace(centre, value=0.0)
                return inquiry.refuted()
            inquiry.witness = worst_margin(loop, model, 1e-3 * scale, cap)

        def claim(factor: float) -> Claim:
            least = max(block.least_factor(factor, loop.discrete) for block in loop.blocks)
            return Claim("margin", least or factor)

        ladder = Ladder(claim, lambda k: tol * k, cap, guess=scale)
        if inquiry.witness:
            ladder = replace(ladder, limit=inquiry.witness.value, guess=None)
        return inquiry.optimise(ladder, progress, patience=2)


def l2_gain(
    loop: Loop,
    multipliers: Multipliers = None,
    *,
    tol: float = 1e-4,
    solver: str | None = None,
    method: str = "auto",
) -> Result:
    """Return the least bound that can be proved on the worst-case gain of the performance channels.

    With no blocks it is the H∞ norm.

    Parameters
    ----------
    loop : Loop
        The plant's inputs and outputs that no block takes are the performance channels.
    multipliers : IQCMultiplier or list, optional
        As for `analyze`.
    tol : float
        Relative accuracy of the search.
    solver, method : str, optional
        As for `analyze`.

    Returns
    -------
    Result

    Examples
    --------
    >>> import control as ct, iqcctrl as iqc
    >>> plant = ct.ss(-2, [[1, 1]], [[1], [1]], 0)  # dx/dt = -2x + w + d, v = z = x
    >>> round(iqc.l2_gain(iqc.Loop(plant, iqc.SectorBounded(-1, 1))).value, 3)
    1.0
    """
    inquiry, tol = Inquiry("gain", loop, multipliers, solver, method), _tolerance(tol)
    if len(loop.inputs) == len(loop.system.inputs) or len(loop.outputs) == len(loop.system.outputs):
        raise ValueError(
            "loop has no performance channels; give the plant an input and an output that no "
            "block takes"
        )
    with working("l2_gain", len(loop.system.A)) as progress:
        if (model := inquiry.prepare()) is None:
            return inquiry.ill_posed()
        if inquiry.has_members:
            inquiry.witness = worst_gain(loop, model)
            if inquiry.witness.unstable:
                return inquiry.refuted()
        nominal = float(model.peaks[len(loop.outputs) :, len(loop.inputs) :].max()) or 1.0
        ladder = Ladder(
            lambda u: Claim("gain", 1 / u),
            lambda u: tol * u,
            _CAP / nominal,
            1 / nominal,
            Claim("stability"),
        )
        if inquiry.witness and 0 < inquiry.witness.value < math.inf:
            ladder = replace(ladder, limit=1 / inquiry.witness.value, guess=None)
        return inquiry.optimise(ladder, progress, patience=2)


def _tolerance(tol: float) -> float:
    if not 1e-12 <= positive("tol", tol) < 1:
        raise ValueError(f"tol must lie between 1e-12 and 1, got {tol}")
    return positive("tol", tol)


def to_picos(
    loop: Loop, multipliers: Multipliers = None, *, rate: float | None = None
) -> "picos.Problem":
    """Return the LMI of `analyze` as a PICOS problem, for you to extend and solve.

    Its variables are "P", on the plant's state and then the filters', the multipliers' "weights",
    and the "margin" that it maximises. The LMI is feasible if the optimal margin is positive.
    What PICOS returns does not pass through the check.

    Parameters
    ----------
    loop : Loop
    multipliers : IQCMultiplier or list, optional
        As for `analyze`; open orders are set to the first that has memory.
    rate : float, optional
        As for `analyze`.

    Returns
    -------
    picos.Problem

    Examples
    --------
    >>> import iqcctrl as iqc
    >>> problem = iqc.to_picos(iqc.plants.gradient_descent(f=(1, 3)), iqc.Sector(), rate=0.6)
    >>> solution = problem.solve()
    >>> problem.variables["margin"].value > 0
    True
    """
    inquiry = Inquiry("stability" if rate is None else "rate", loop, multipliers, None, "auto")
    claim = Claim(inquiry.kind, optional_rate(rate, loop.discrete))
    with quietly():
        if inquiry.prepare() is None:
            raise ValueError("loop is ill-posed at its nominal gains; check its feedthrough")
        prover = inquiry.prover(level=1)
        return picos_problem(loop, claim, prover.terms, prover.problem(claim).theorem)
