"""Which families of multipliers a search tries, by which method, and in what order."""

from collections.abc import Sequence

import numpy as np

from ..check.bands.cover import banded, is_time_invariant
from ..claims import Claim
from ..loop import Loop
from ..multipliers import BandScaling, Hints
from ..multipliers.selection import Term, resolve
from ..solvers.scaled_plant import ScaledPlant
from .bands.prover import BandProver
from .proving.prover import Prover

METHODS = ("auto", "lmi", "frequency", "bands")
# From this many LTI channels on, frequency bands are faster than rational scalings, and go first.
_MANY_CHANNELS = 3
# Beside blocks that are not LTI, whose weights tie the bands together, they need this many to win.
_MANY_MIXED = 6
# With more states than this for each channel, the check of the bands costs more than they save.
_STATES_PER_CHANNEL = 25
# Otherwise bands are tried second, on plants of up to this order, where their check is quick.
_SMALL_PLANT = 50
# A pole this nearly real gives a real basis function, which costs one state and not two.
_NEARLY_REAL = 1e-3


class Families:
    """Makes the prover of each level of richness, with rational scalings or with bands."""

    def __init__(
        self,
        loop: Loop,
        claim: Claim,
        terms: Sequence[Term],
        chosen: Sequence[int],
        solver: str | None,
        method: str,
    ) -> None:
        """`chosen` are the blocks whose multipliers the user has left to us."""
        self._loop, self._terms, self._solver, self._method = loop, terms, solver, method
        named = {index for index, term in terms if isinstance(term, BandScaling)}
        usable = banded(loop.blocks) if claim.by_frequency else []
        if named and (method not in ("auto", "bands") or not usable):
            raise ValueError(
                "multipliers: BandScaling() needs method='bands', and a claim it serves"
            )
        if method == "bands" and not usable:
            what = "rate" if claim.rated else "claim that needs a storage"
            raise ValueError(
                "method='bands' needs a constant RealParameter, LTIDynamics or a constant Delay, "
                f"and cannot prove a {what}; use method='auto'"
            )
        self._usable, self.all_lti = usable, is_time_invariant(loop.blocks)
        channels, states = sum(loop.blocks[i].shape[0] for i in usable), len(loop.system.A)
        #: The rounds of the search, each True if it uses bands.
        self.rounds = [False]
        if named or method == "bands":
            self.rounds = [True]
        elif usable and method == "auto" and solver is None and set(usable) <= set(chosen):
            many = _MANY_CHANNELS if self.all_lti else _MANY_MIXED
            if channels >= many and states <= _STATES_PER_CHANNEL * channels:
                self.rounds = [True, False]
            elif states <= _SMALL_PLANT:
                self.rounds = [False, True]

    @property
    def can_band(self) -> bool:
        return bool(self._usable) and self._method in ("auto", "bands")

    def prover(
        self,
        model: ScaledPlant,
        level: int,
        bands: bool,
        binding: float | None,
        critical: Sequence[float],
        optional: bool,
    ) -> Prover | BandProver:
        """`binding` is the witness's frequency, and `critical` those that have mattered so far."""
        loop, terms = self._loop, self._terms
        if bands:  # they hold every built-in scaling, but not what the user asserts
            terms = [term for term in terms if term[0] not in self._usable or term[1].assumed]
            terms = sorted(
                [*terms, *((i, BandScaling()) for i in self._usable)], key=lambda t: t[0]
            )
        terms = resolve(
            terms, loop.blocks, Hints(loop.discrete, level, _ranked_poles(model), binding)
        )
        if bands:
            return BandProver(loop, model, terms, critical)
        return Prover(loop, model, terms, self._solver, self._method, critical, optional)


def _ranked_poles(model: ScaledPlant) -> tuple[complex, ...]:
    """Return the nominal poles, the most resonant first, and the slower of two alike."""
    poles = model.response.poles
    poles = np.where(np.abs(poles.imag) > _NEARLY_REAL * np.abs(poles), poles, poles.real)
    poles = poles[poles.imag >= 0]
    damping = 1 - np.abs(poles) if model.discrete else -np.cos(np.angle(poles))
    return tuple(poles[np.lexsort((np.abs(poles), damping.round(6)))].tolist())
