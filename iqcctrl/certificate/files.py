"""Certificate files; docs/certificates.md describes the format."""

import json
import os
import secrets
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import blocks as block_kinds
from .._support.arguments import Array, flag, integer, real, real_array, real_matrix
from .._support.interruptible import heeding_signals
from .._support.value import Value
from ..blocks import Block
from ..check.proof import Proof, Uniqueness
from ..check.regions.theorem import THEOREM, RegionalProof
from ..check.uniqueness import static_loops
from ..claims import Claim, Stability
from ..claims.base import catalogue
from ..claims.hypotheses import algebraic_loop
from ..claims.regional import Regional
from ..loop import Loop
from ..lti.notes import Assumed
from ..lti.reading import as_system
from ..lti.system import System
from ..multipliers import BuiltIn, IQCMultiplier
from .band_files import bands_data, read_bands
from .names import names_data, with_names

FORMAT, VERSION = "iqcctrl certificate", 3
#: A certificate at the limit of 3000 states takes about 600 MB.
MOST_BYTES = 2**30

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

_BLOCKS = {
    name: kind
    for name, kind in vars(block_kinds).items()
    if isinstance(kind, type)
    and issubclass(kind, Block)
    and kind not in (block_kinds.Interval, block_kinds.Known)
}


class _SavedMultiplier(IQCMultiplier):
    """A user's multiplier with the cone that its class stated."""

    def __init__(self, psi: Any, M: Any, hard: bool, rate: float | None, cone: Any) -> None:
        super().__init__(psi, M, hard=hard, rate=rate)
        self._cone = cone
        self.checked_cone()

    def cone(self) -> Any:
        return self._cone

    def __repr__(self) -> str:
        return "IQCMultiplier(<your own>)"


@heeding_signals()
def write(proof: Proof, path: Any) -> None:
    """Write `proof` so that `path` holds either its old contents or all of the new."""
    target = _path(path).resolve()
    loop, premise = proof.loop, proof.premise
    document = {
        "format": FORMAT,
        "version": 1,
        "claim": _claim_data(proof.claim),
        "theorem": proof.theorem,
        "plant": _system_data(loop.system),
        "blocks": [_described(block, _BLOCKS) for block in loop.blocks],
        "block_inputs": loop.inputs,
        "block_outputs": loop.outputs,
        **({"names": names_data(loop)} if any(loop.names) else {}),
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
            "proofs": [x and _inner_data(x) | bands_data(x) for x in proof.uniqueness.proofs],
        }
    document |= bands_data(proof) | proof.extra_data()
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


def _path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name, got {type(path).__name__}")
    return Path(path).expanduser()


def _claim_data(claim: Claim) -> dict[str, Any]:
    if catalogue().get(claim.kind) is not type(claim):
        raise ValueError(f"{type(claim).__name__} cannot be saved; give it a kind of its own")
    return {"kind": claim.kind, **asdict(claim)} | (
        {"value": "inf"} if claim.value == np.inf else {}
    )


def _claim(data: dict[str, Any]) -> Claim:
    data = dict(data)
    points = data.pop("contains", None)
    numbers: dict[str, Any] = {
        k: v if v is None else np.inf if v == "inf" else real(f"the claim's {k}", v)
        for k, v in data.items()
        if k != "kind"
    }
    if points is not None:
        numbers["contains"] = tuple(map(tuple, real_matrix("contains", points).tolist()))
    if data["kind"] not in catalogue():
        raise ValueError(f"the claim {data} is unknown; if it is your own, define its class first")
    claim = catalogue()[data["kind"]](**numbers)
    # A claim that has no number is never a question, and one that has must state it.
    if (data["value"] is None) == type(claim)().is_question:
        raise ValueError(f"the claim {data} is unknown")
    return claim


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


@heeding_signals()
def read(path: Any) -> Proof:
    """Return the proof in the file at `path`, unchecked."""
    document = _parse(_path(path))
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f"{path} is not an iqcctrl certificate: it has no format {FORMAT!r}")
    version = document.get("version")
    if isinstance(version, bool) or not isinstance(version, int | float) or version < 1:
        raise ValueError(f"{path} is damaged: its format version is {version!r}")
    if version not in range(1, VERSION + 1):
        raise ValueError(
            f"{path} has format version {version}, newer than the {VERSION} that this release "
            "reads; upgrade iqcctrl"
        )
    try:
        return _proof(document)
    except KeyError as error:
        raise ValueError(f"{path} is damaged: {error} is missing or unknown") from None
    except (TypeError, ValueError, AttributeError, ArithmeticError, RecursionError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def _parse(path: Path) -> Any:
    too_large = f"{path} is too large for a certificate: the size limit is {MOST_BYTES >> 20} MiB"
    if path.stat().st_size > MOST_BYTES:
        raise ValueError(too_large)
    with open(path, "rb") as file:
        data = file.read(4096)
        # json recognises UTF-8, UTF-16 and UTF-32, with or without a byte-order mark.
        opening = data.decode(json.detect_encoding(data), "replace").lstrip()
        if opening and not opening.startswith("{"):
            raise ValueError(f"{path} is not an iqcctrl certificate: it is not a JSON object")
        while len(data) <= MOST_BYTES and (more := file.read(max(len(data), 1 << 20))):
            data += more
    if len(data) > MOST_BYTES:
        raise ValueError(too_large)
    if not opening and len(data) < 4096:
        raise ValueError(f"{path} is empty or truncated; save the certificate again")
    try:
        return json.loads(data, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"{path} is truncated or is not valid JSON in UTF-8 or UTF-16 ({error}); restore it, "
            "or save the certificate again"
        ) from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    # A reader of the file would see one value and the check another.
    if len(found := dict(pairs)) != len(pairs):
        raise ValueError("a key appears twice")
    return found


def _proof(document: dict[str, Any]) -> Proof:
    assumptions = document.get("assumptions", [])
    if not isinstance(assumptions, list) or not all(isinstance(x, str) for x in assumptions):
        raise ValueError("assumptions must be a list of sentences")
    loop = Loop(
        replace(_system(document["plant"], "plant"), notes=tuple(map(Assumed, assumptions))),
        [_construct(data, _BLOCKS) for data in document["blocks"]],
        inputs=_signals("block_inputs", document["block_inputs"]),
        outputs=_signals("block_outputs", document["block_outputs"]),
    )
    if "names" in document:
        loop = with_names(loop, document["names"])
    premise = _proof_about(loop, document["premise"]) if "premise" in document else None
    proof = _proof_about(loop, document, premise)
    if "uniqueness" in document:
        proof = replace(proof, uniqueness=_uniqueness(loop, document["uniqueness"]))
    return proof


def _uniqueness(loop: Loop, data: dict[str, Any]) -> Uniqueness:
    block = integer("block", data["block"], least=0)
    about = Uniqueness(block, _square("feedthrough", data["feedthrough"]))
    pairs = zip(static_loops(loop, about), data["proofs"], strict=True)
    proofs = (_proof_about(static, own) if static and own else None for static, own in pairs)
    return replace(about, proofs=tuple(proofs))


def _proof_about(loop: Loop, document: dict[str, Any], premise: Proof | None = None) -> Proof:
    claim = _claim(document["claim"])
    if document["theorem"] == THEOREM and isinstance(claim, Regional):
        reach = np.array([np.inf if x is None else real("reach", x) for x in document["reach"]])
        basis = _square("basis", document["basis"])
        return RegionalProof(
            loop, claim, THEOREM, *_solution(document, loop), signal_bounds=reach, basis=basis
        )
    inner, static = document["well_posedness"], algebraic_loop(loop, claim)[0]
    if inner is not None and static is not None:
        inner = Proof(static, Stability(), "dissipativity", *_solution(inner, static))
    inner = inner if isinstance(inner, Proof) else None
    return Proof(
        loop,
        claim,
        document["theorem"],
        *_solution(document, loop),
        inner,
        premise=premise,
        **read_bands(document),
    )


def _signals(name: str, data: Any) -> Any:
    """Return indices as integers, however the program that wrote the file spells them."""
    if isinstance(data, list):
        return [_signals(name, entry) for entry in data]
    return integer(name, data, least=0, most=MOST_BYTES) if isinstance(data, float) else data


def _system(data: dict[str, Any], name: str) -> System:
    system = as_system(tuple(data[matrix] for matrix in "ABCD"), name, data["dt"])
    names = [tuple(map(str, data[key])) for key in ("inputs", "outputs", "states")]
    if list(map(len, names)) != [len(system.inputs), len(system.outputs), len(system.states)]:
        raise ValueError(f"the signal names of {name} do not match its matrices")
    inputs, outputs, states = names
    return System(system.A, system.B, system.C, system.D, system.dt, inputs, outputs, states)


def _construct(data: dict[str, Any], kinds: dict[str, Any]) -> Any:
    arguments = {name: np.inf if value == "inf" else value for name, value in data.items()}
    del arguments["type"]
    if isinstance(poles := arguments.get("poles"), list):
        # In a file, an inner list is a (real, imaginary) pair and never a row of two poles.
        arguments["poles"] = [tuple(pole) if isinstance(pole, list) else pole for pole in poles]
    return kinds[data["type"]](**arguments)


def _multiplier(data: dict[str, Any]) -> IQCMultiplier:
    if data["type"] != "assumption":
        return _construct({k: v for k, v in data.items() if k != "block"}, BuiltIn.catalogue())
    hard = flag("hard", data["hard"])
    return _SavedMultiplier(
        _system(data["psi"], "psi"), data["M"], hard, data["rate"], data["cone"]
    )


def _square(name: str, data: Any) -> Array:
    matrix = real_array(name, data)
    if matrix.size and matrix.shape != (len(matrix), len(matrix)):
        raise ValueError(f"{name} is not a square matrix")
    return matrix if matrix.size else np.zeros((0, 0))


def _solution(data: dict[str, Any], loop: Loop) -> tuple[Any, Array, Array, Array, Any, Any]:
    last = len(loop.blocks) - 1
    return (
        tuple(
            (integer("block", entry["block"], least=0, most=last), _multiplier(entry))
            for entry in data["multipliers"]
        ),
        real_array("weights", data["weights"]),
        _square("coordinates", data["coordinates"]),
        _square("P", data["P"]),
        tuple(_square("side_P", P) for P in data["side_P"]),
        tuple(integer("lossless", index, least=0) for index in data["lossless"]),
    )
