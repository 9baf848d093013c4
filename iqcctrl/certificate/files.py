"""The writing of certificate files; docs/certificates.md describes the format."""

import json
import math
import os
import secrets
from dataclasses import asdict
from typing import Any

import numpy as np

from .._support.interruptible import heeding_signals
from .._support.value import Value
from ..check.proof import Piece, Proof
from ..check.reading import BLOCKS, FORMAT, as_path
from ..claims import Claim
from ..claims.base import catalogue
from ..lti.system import System
from ..multipliers import BuiltIn, IQCMultiplier

# What version 1 can hold: each claim, block and multiplier, with its arguments.
_FIRST_RELEASE = {
    **dict.fromkeys(("stability", "rate", "margin", "gain"), "value"),
    **dict.fromkeys(("Sector", "Popov", "OffByOne", "SmallGain", "FullBlock", "Incremental"), ""),
    **dict.fromkeys(("DynamicScaling", "DelayScaling"), "order poles"),
    **dict.fromkeys(("NormBounded", "LTIDynamics"), "bound shape"),
    "ParameterScaling": "order poles degree",
    "ZamesFalb": "order poles causal",
    "assumption": "psi M cone hard rate",
    "Block": "shape gain",
    "Delay": "max_delay size",
    "Gradient": "mu L size evaluations",
    "Passive": "size",
    "Polytopic": "vertices",
    "RealParameter": "lower upper size max_rate",
    "SectorBounded": "lower upper size time_varying",
    "SlopeRestricted": "lower upper size odd repeated",
}
# What version 2 cannot hold.
_THIRD_RELEASE_BLOCKS = {"Elu", "Hardtanh"}
_THIRD_RELEASE_KEYS = {"assumptions", "uniqueness"}


@heeding_signals()
def write(proof: Proof, names: Any, path: Any) -> None:
    """Write `proof` so that `path` holds either its old contents or all of the new."""
    target = as_path(path).resolve()
    loop, premise = proof.loop, proof.premise
    document = {
        "format": FORMAT,
        "version": 1,
        "claim": _claim_data(proof.claim),
        "theorem": proof.theorem,
        "plant": _system_data(loop.system),
        "blocks": [_described(block, BLOCKS) for block in loop.blocks],
        "block_inputs": loop.inputs,
        "block_outputs": loop.outputs,
        **({"names": names} if names else {}),
        **_solution_data(proof),
        "well_posedness": proof.well_posedness and _solution_data(proof.well_posedness),
    }
    if premise:
        document["premise"] = _inner_data(premise)
    if loop.system.assumptions:
        document["assumptions"] = loop.system.assumptions
    if proof.uniqueness:
        document["uniqueness"] = {
            "block": proof.uniqueness.block,
            "feedthrough": proof.uniqueness.feedthrough.tolist(),
            "proofs": [x and _inner_data(x) | _bands_data(x) for x in proof.uniqueness.proofs],
        }
    document |= _bands_data(proof) | proof.extra_data()
    document["version"] = _least_version(document)
    lines = [f" {json.dumps(k)}: {json.dumps(v, allow_nan=False)}" for k, v in document.items()]
    scratch = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with open(scratch, "x", encoding="utf-8", newline="\n") as file:
            file.write("{\n" + ",\n".join(lines) + "\n}\n")
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            scratch.chmod(target.stat().st_mode)
        os.replace(scratch, target)
    except OSError as error:
        if error.errno is None:  # not from the file system
            raise
        message = f"cannot write the certificate to path: {error.strerror or error}"
        raise type(error)(error.errno, message, str(path)) from None
    finally:
        if scratch.exists():
            scratch.unlink()


def _inner_data(proof: Proof) -> dict[str, Any]:
    """Describe a proof whose loop follows from that of the file."""
    return {
        "claim": _claim_data(proof.claim),
        "theorem": proof.theorem,
        **_solution_data(proof),
        "well_posedness": proof.well_posedness and _solution_data(proof.well_posedness),
    }


def _least_version(document: dict[str, Any]) -> int:
    """Return the oldest version that holds all of the proof, so that its release can read it."""
    types = {entry["type"] for entry in document["blocks"]}
    if types & _THIRD_RELEASE_BLOCKS or document.keys() & _THIRD_RELEASE_KEYS:
        return 3
    named = [document["claim"], *document["blocks"], *document["multipliers"]]
    named += (document["well_posedness"] or {}).get("multipliers", [])
    for entry in named:
        kind = entry.get("kind") or entry["type"]
        if kind not in _FIRST_RELEASE or not set(entry) <= {
            "kind",
            "type",
            "block",
            *_FIRST_RELEASE[kind].split(),
        }:
            return 2
    return 2 if "bands" in document or "premise" in document else 1


def _claim_data(claim: Claim) -> dict[str, Any]:
    if catalogue().get(claim.kind) is not type(claim):
        raise ValueError(f"{type(claim).__name__} cannot be saved; give it a kind of its own")
    return {"kind": claim.kind, **asdict(claim)} | (
        {"value": "inf"} if claim.value == np.inf else {}
    )


def _system_data(system: System) -> dict[str, Any]:
    matrices = {name: getattr(system, name).tolist() for name in "ABCD"}
    names = {name: getattr(system, name) for name in ("inputs", "outputs", "states")}
    return {**matrices, "dt": system.dt, **names}


def _described(value: Value, kinds: dict[str, Any]) -> dict[str, Any]:
    """Describe `value` as the class of this package that it is, or that it derives from."""
    kind = next(kind for kind in type(value).__mro__ if kind in kinds.values())
    plain: Value = object.__new__(kind)
    plain.__dict__.update(vars(value))
    arguments = {name: "inf" if x == np.inf else x for name, x in plain.arguments().items()}
    return {"type": kind.__name__, **arguments}


def _multiplier_data(multiplier: IQCMultiplier) -> dict[str, Any]:
    if not multiplier.assumed:
        return _described(multiplier, BuiltIn.catalogue())
    if type(multiplier).iqcs is not IQCMultiplier.iqcs:
        raise ValueError(
            f"{multiplier} cannot be saved, because its constraints are code; state it as an "
            "IQCMultiplier with psi, M and cone()"
        )
    cone = multiplier.checked_cone()
    return {
        "type": "assumption",
        "psi": _system_data(multiplier.filter),
        "M": np.array(multiplier.M).tolist(),
        "cone": None if cone is None else [lmi.tolist() for lmi in cone],
        "hard": multiplier.hard,
        "rate": multiplier.rate,
    }


def _solution_data(proof: Proof) -> dict[str, Any]:
    return {
        "multipliers": [{"block": index, **_multiplier_data(term)} for index, term in proof.terms],
        "weights": proof.weights.tolist(),
        "coordinates": proof.coordinates.tolist(),
        "P": proof.storage.tolist(),
        "side_P": [P.tolist() for P in proof.side_storages],
        "lossless": proof.lossless,
    }


def _bands_data(proof: Proof) -> dict[str, Any]:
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
