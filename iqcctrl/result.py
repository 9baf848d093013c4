"""The answer to a question."""

import html
from dataclasses import dataclass, field
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import TYPE_CHECKING, Any

import control as ct
import numpy as np

from .blocks import Block, Delay
from .certificate import Certificate
from .claims import Claim, Witness
from .claims.base import catalogue
from .loop import Loop
from .lti.system import System
from .multipliers import IQCMultiplier

if TYPE_CHECKING:
    import picos

    from .plots.inequality import InequalityResponse

# Within this relative gap, the witness is what limits the proof.
_TIGHT = 0.01


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What was proved about a loop, and how far that can be from the truth.

    It is immutable, and true when `certified`.

    Attributes
    ----------
    certified : bool
        A certificate was found and passed the check.
    value : float or None
        The proved bound, always on the safe side; None if not certified, and for `analyze`.
    attained : float or None
        The worst value found for a concrete member; the truth lies between it and `value`.
        For `analyze` it is a rate. It is inf for a margin at which no member fails, and for the
        gain of an unstable member; None if a block has no known members.
    witness : tuple or None
        That member, one entry per block, ready for ``loop.close``.
    certificate : Certificate or None
    reason : str or None
        Why there is no certificate.
    multipliers : tuple
        What was used on each block, with orders and poles as chosen; None for a fixed gain.
    method : str or None
        "lmi" or "frequency".
    notes : tuple of str

    Examples
    --------
    >>> import control as ct, iqcctrl as iqc
    >>> print(iqc.analyze(iqc.Loop(ct.tf(1, [1, 1]), iqc.SectorBounded(0, 3))))
    Not certified: a witness violates the claim: with Δ = (3) the loop is unstable
      attained: decay rate -2
      witness: 3
    """

    question: str
    loop: Loop
    certificate: Certificate | None = None
    value: float | None = None
    attained: float | None = None
    reason: str | None = None
    multipliers: tuple[IQCMultiplier | None, ...] = ()
    method: str | None = None
    notes: tuple[str, ...] = ()
    _claim: Claim | None = field(default=None, kw_only=True)
    _witness: Witness | None = field(default=None, kw_only=True)

    @property
    def claim(self) -> Claim:
        """What was proved, or else what was asked."""
        if self.certificate is not None:
            return self.certificate.claim
        return self._claim or catalogue()[self.question]()

    @property
    def certified(self) -> bool:
        return self.certificate is not None

    @property
    def witness(self) -> tuple[Any, ...] | None:
        if self._witness is None:
            return None
        members = self._witness.members
        return tuple(m.to_control() if isinstance(m, System) else _copy(m) for m in members)

    def __bool__(self) -> bool:
        return self.certified

    def _proved(self) -> Certificate:
        if self.certificate is None:
            raise ValueError(f"this result has no certificate, because {self.reason}")
        return self.certificate

    def response(self, omega: Any = None) -> "InequalityResponse":
        """Return the numbers behind `plot`, at the frequencies `omega` or on a fitting grid."""
        from .plots.inequality import inequality_response  # plots build on results

        binding = None
        if self._witness and self.value is not None:
            tight = self.claim.gap(self._witness.value, self.loop.discrete) <= _TIGHT
            binding = self._witness.frequency if tight else None
        return inequality_response(self._proved(), omega, binding)

    def plot(
        self, *, ax: Any = None, omega: Any = None, title: str | None = None
    ) -> ct.ControlPlot:
        """Plot the margin of the frequency-domain inequality, and for a SISO loop the phases."""
        return self.response(omega).plot(ax=ax, title=title)

    def to_picos(self) -> "picos.Problem":
        """Return the LMI behind the certificate as a PICOS problem; see `iqcctrl.to_picos`."""
        return self._proved().to_picos()

    def _rows(self) -> list[tuple[str, str]]:
        quantity = self.claim.quantity(self.loop.discrete)
        if self.certificate is None:
            rows = [("Not certified", str(self.reason))]
        elif self.value is None:
            rows = [("Certified", self.certificate.statement)]
        else:
            upper = self.claim.is_upper_bound(self.loop.discrete)
            shown = Context(7, ROUND_CEILING if upper else ROUND_FLOOR).create_decimal(self.value)
            bound = f"at {'most' if upper else 'least'} {float(shown):.7g}"
            rows = [("Certified", f"{quantity} {bound}")]
        if self.attained is not None:
            rows.append(("attained", f"{quantity} {self.attained:.7g}"))
        if self._witness and self._witness.members:
            rows.append(("witness", describe_members(self.loop, self._witness.members)))
        labels = self.loop.system.inputs
        start = 0
        for block, multiplier in zip(self.loop.blocks, self.multipliers, strict=False):
            if multiplier is not None:
                rows.append((f"{block} at {labels[self.loop.inputs[start]]}", str(multiplier)))
            start += block.shape[0]
        if self.certificate is not None:
            rows.append(("proof", f"{self.certificate.theorem} theorem, {self.method} method"))
            rows += [("assumes", assumption) for assumption in self.certificate.assumptions]
        return rows + [("note", note) for note in self.notes]

    def __repr__(self) -> str:
        return "\n  ".join(f"{name}: {text}" for name, text in self._rows())

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align:left">{1}</{0}>'.format
        rows = [cell("th", html.escape(a)) + cell("td", html.escape(b)) for a, b in self._rows()]
        return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"


def _copy(member: Any) -> Any:
    return member.copy() if isinstance(member, np.ndarray) else member


def describe_members(loop: Loop, members: tuple[Any, ...]) -> str:
    def describe(block: Block, member: Any) -> str:
        if isinstance(block, Delay) and loop.discrete and not np.ndim(member):
            seconds = "" if loop.system.dt is True else f" ({member * loop.system.dt:.6g} s)"
            return f"{member:.0f} sample{'s' * (member != 1)}{seconds}"
        if isinstance(member, System):
            return f"an LTI system of order {len(member.A)}"
        if isinstance(member, np.ndarray) and member.size > 16:
            return f"a {member.shape[0]} x {member.shape[1]} matrix"
        if isinstance(member, np.ndarray):
            return "[" + "; ".join(" ".join(f"{x:.4g}" for x in row) for row in member) + "]"
        return f"{member:.6g}"

    return ", ".join(map(describe, loop.blocks, members))
