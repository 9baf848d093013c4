"""Bands in certificate files; docs/certificates.md describes the format."""

import math
from typing import Any

from .._support.arguments import integer, nonnegative, real_array
from ..check.proof import Band, Piece, Proof


def bands_data(proof: Proof) -> dict[str, Any]:
    if proof.bands is None:
        return {}
    return {"bands": _piece_data(proof.bands), "critical": _written(proof.critical or 0.0)}


def _written(frequency: float) -> float | str:
    return "inf" if frequency == math.inf else frequency


def _piece_data(piece: Piece) -> dict[str, Any]:
    bands = [
        {name: _written(getattr(band, name)) for name in ("low", "high", "reach")}
        | {"weights": band.weights.tolist()}
        for band in piece.bands
    ]
    return {"bands": bands, "split": piece.split, "halves": list(map(_piece_data, piece.halves))}


def read_bands(document: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of a `Proof` that hold its bands."""
    if "bands" not in document:
        return {}
    return {"bands": _piece(document["bands"]), "critical": _frequency(document, "critical")}


def _frequency(data: dict[str, Any], name: str) -> float:
    return nonnegative(name, math.inf if data[name] == "inf" else data[name], infinite=True)


def _piece(data: dict[str, Any]) -> Piece:
    bands = [
        Band(
            _frequency(band, "low"),
            _frequency(band, "high"),
            _frequency(band, "reach"),
            real_array("a band's weights", band["weights"]),
        )
        for band in data["bands"]
    ]
    split = None if data["split"] is None else integer("split", data["split"], least=0)
    return Piece(tuple(bands), split, tuple(map(_piece, data["halves"])))
