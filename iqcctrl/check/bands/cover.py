"""The check of a band proof: the bands cover every frequency and parameter, and each one holds."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._support.arguments import Array
from ...blocks import Block, RealParameter
from ...multipliers import Setting
from ...multipliers.band_scaling import BandForm, band_form, halved, hermitian, is_banded
from ..arithmetic import Exact, rational
from ..flaw import Flaw, require
from ..interconnection import Interconnection
from ..proof import Band, Piece, Proof
from .pencil import Pencil, embedded


class BandFlaw(Flaw):
    """A hypothesis about the bands does not hold."""

    def __init__(self, text: str, failures: Sequence[tuple[Band, float]] = ()) -> None:
        super().__init__(text)
        #: The bands on which the inequality was not shown, each with a frequency in it.
        self.failures = failures


def banded(blocks: Sequence[Block]) -> list[int]:
    """Return the indices of the blocks that the bands are about."""
    return [index for index, block in enumerate(blocks) if is_banded(block) and block.width]


def is_time_invariant(blocks: Sequence[Block]) -> bool:
    """Whether every block is LTI, so that the bands themselves show well-posedness."""
    return all(is_banded(block) or block.width == 0 for block in blocks)


def placed(piece: Piece, blocks: Sequence[Block]) -> Iterator[tuple[Band, Sequence[Block]]]:
    """Yield every band with the blocks, narrowed to its piece of the box, that it is about."""
    yield from ((band, blocks) for band in piece.bands)
    if piece.split is not None:
        for half, narrower in zip(piece.halves, halved(blocks, piece.split), strict=True):
            yield from placed(half, narrower)


def check_bands(proof: Proof, system: Interconnection, Matrix: Any) -> None:
    """Check the frequency-domain inequality of the homotopy theorem, band by band."""
    assert proof.bands is not None
    claim, blocks = proof.claim, proof.claim.blocks(proof.loop)
    has_storage = system.auxiliary.bounds or system.auxiliary.constraints or claim.white_noise
    require(not has_storage and claim.equalities(proof.loop) is None, "bands have no storage")
    if proof.theorem != "homotopy" or not claim.by_frequency or claim.rate is not None:
        raise BandFlaw("bands serve only the homotopy theorem, and claims with no rate or storage")
    _check_cover(proof.bands, blocks, [])
    failures = _failures(proof, system, placed(proof.bands, blocks), Matrix)
    if failures:  # The user's own states may keep a cancellation that other coordinates spread.
        plain = Interconnection(replace(proof, coordinates=np.eye(len(proof.coordinates))), Matrix)
        failures = _failures(proof, plain, (pair for *pair, _ in failures), Matrix)
    if failures:
        frequency = 2 * math.atan(failures[0][2]) if proof.loop.discrete else failures[0][2]
        text = f"the inequality is not shown on its band near ω = {frequency:.6g}"
        raise BandFlaw(text, [(band, frequency) for band, _, frequency in failures])


def _failures(
    proof: Proof, system: Interconnection, bands: Iterable[Any], Matrix: Any
) -> list[tuple[Band, Sequence[Block], float]]:
    """Return the bands on which the inequality is not shown, each with a frequency."""
    pencil, failures = Pencil(system.state, system.update, proof.loop.discrete, Matrix), []
    setting, indices = (
        Setting(proof.loop.discrete, exact=True),
        banded(proof.claim.blocks(proof.loop)),
    )
    (shared, middle), last_form = system.factors(rational(proof.weights)), None
    for band, blocks in bands:
        if last_form != (last_form := (tuple(blocks), band.valid_up_to)):
            form = band_form(blocks, indices, band.valid_up_to, setting)
            z = embedded(Matrix.join([Matrix.of(form.rows) @ system.signals, shared], 0), None)
        M = embedded(*_middle(form, band.weights, middle, Matrix))
        if (frequency := pencil.doubtful_frequency(z, M, band.low, band.high)) is not None:
            failures.append((band, blocks, frequency))
    return failures


def _check_cover(piece: Piece, blocks: Sequence[Block], inherited: list[Band]) -> None:
    """Each piece that is not split has, with those that hold it, a band at every frequency."""
    if not all(0 <= band.low < band.high <= band.valid_up_to for band in piece.bands):
        raise BandFlaw("a band's frequencies are out of order")
    bands = [*inherited, *piece.bands]
    if piece.split is None:
        covered = 0.0
        for band in sorted(bands, key=lambda band: band.low):
            covered = max(covered, band.high) if band.low <= covered else covered
        if covered < math.inf:
            raise BandFlaw("the bands leave some frequencies uncovered")
        return
    if piece.split not in banded(blocks) or not isinstance(blocks[piece.split], RealParameter):
        raise BandFlaw("only a constant parameter can be split")
    if len(piece.halves) != 2:
        raise BandFlaw("the pieces leave part of the parameter box uncovered")
    for half, narrower in zip(piece.halves, halved(blocks, piece.split), strict=True):
        _check_cover(half, narrower, bands)


def _middle(form: BandForm, weights: Array, shared: Array, Matrix: Any) -> tuple[Any, Any]:
    """Check the band's cone, and return both parts of its M beside the shared one."""
    if weights.shape != (form.size,) or not np.isfinite(weights).all():
        raise BandFlaw("a band's weights do not match its scalings")
    for indices, definite in form.matrices:
        if definite and not _is_semidefinite(weights[indices]):
            raise BandFlaw("a band's weights lie outside their cone")
    own, count = rational(weights)[form.weight], len(form.rows)
    real, imaginary = (np.zeros((count + len(shared),) * 2, dtype=object) for _ in range(2))
    np.add.at(real, (form.row, form.column), own * rational(form.coefficient.real))
    np.add.at(imaginary, (form.row, form.column), own * rational(form.coefficient.imag))
    real[count:, count:] = shared
    return Matrix.of(real), Matrix.of(imaginary)


def _is_semidefinite(square: Array) -> bool:
    if len(square) == 1:
        return bool(square[0, 0] >= 0)
    return bool(embedded(*map(Exact.of, hermitian(square))).is_positive_semidefinite())
