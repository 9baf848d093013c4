"""What was estimated is listed and saved, a Fraction stays exact, and side proofs are kept."""

import json
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import control as ct
import numpy as np
import pytest

import iqcctrl as iqc

VERSION_3 = sorted((Path(__file__).parents[1] / "certificates").glob("v3_*.json"))
THIRD = Fraction(1, 3)


def lowered():
    rank_one = np.outer([0.1, 0.3], [0.7, 0.9])
    return iqc.ss(iqc.parameter("k", 1, percent=10) * rank_one - np.eye(2), [1, 0], [1, 0], 0)


def merged():
    shared = [np.polymul([1, -0.1], [1, pole]) for pole in (0.3, 0.7)]
    row = ct.tf([[[1, 1], [1, 2]]], [shared])
    return iqc.feedback(iqc.parameter("k", 1, percent=10) * row * np.ones((2, 1)))


def saved(certificate, folder):
    certificate.save(path := folder / "proof.json")
    return json.loads(path.read_text()), iqc.load_certificate(path)


@pytest.mark.parametrize(("model", "words"), [(lowered, "lower rank"), (merged, "one pole")])
def test_an_estimate_is_an_assumption_that_is_saved(model, words, tmp_path):
    result = iqc.analyze(model())
    (assumption,) = result.certificate.assumptions
    assert words in assumption and result.certificate.statement == "the loop is stable"
    document, loaded = saved(result.certificate, tmp_path)
    assert document["version"] == 3 and loaded.verify()
    assert loaded.assumptions == (assumption,) and assumption in str(loaded)
    assert saved(loaded, tmp_path)[0] == document
    # It stays with every model that is built on this one.
    assert iqc.l2_gain(2 * loaded.loop).certificate.assumptions == (assumption,)


def test_what_is_exact_assumes_nothing(tmp_path):
    row = ct.tf([[[1, 1], [1, 2]]], [[[1, 0.25, -0.125], [1, 0.5, -0.1875]]])
    loop = iqc.feedback(iqc.parameter("k", 1, percent=10) * row * np.ones((2, 1)))
    document, loaded = saved(iqc.analyze(loop).certificate, tmp_path)
    assert not loaded.assumptions and document["version"] < 3


@pytest.mark.parametrize(
    "model",
    [
        lambda: iqc.ss([[-THIRD]], [[1]], [[1]], 0),
        lambda: iqc.ss([[-THIRD * iqc.matrix(1)]], [[1]], [[1]], 0),
        lambda: iqc.tf([1], [1, THIRD]),
        lambda: iqc.Loop(([1], [1, THIRD]), []),
        lambda: iqc.Loop(([], [-THIRD], 1), []),
        lambda: 1 / (iqc.tf("s") + THIRD),
    ],
)
def test_a_fraction_is_exact(model):
    """The loop has its pole at 0. With the float of 1/3 it would be just off the boundary."""
    assert iqc.feedback(model(), THIRD, sign=1).plant.A.item() == 0
    assert iqc.feedback(model(), float(THIRD), sign=1).plant.A.item() < 0


@pytest.mark.parametrize("end", [THIRD, Fraction(1, 10)])  # one float is below, and one above
def test_a_fraction_as_a_bound_is_covered(end):
    for block in iqc.SectorBounded(-end, end), iqc.RealParameter(-end, end):
        assert block.lower <= -end and end <= block.upper
    assert iqc.Gradient(end, 2 * end).lower <= end <= iqc.NormBounded(end).bound
    assert end <= iqc.Delay(end).max_delay
    for k in iqc.parameter("k", end, percent=100), iqc.parameter("k", end, bounds=(0, 2 * end)):
        (block,), nominal = k.blocks, Fraction(k.offsets[0])
        assert nominal + Fraction(block.lower) <= 0 and 2 * end <= nominal + Fraction(block.upper)


@pytest.fixture(scope="module", params=[None, 0.5])
def windup(request):
    """A plant with feedthrough, so that the control depends on itself."""
    plant, pi = ct.tf([0.2, 1], [1, 1]), ct.tf([2, 4], [1, 0])
    return iqc.anti_windup(plant, pi, 1, up_to=request.param).certificate


def test_anti_windup_keeps_its_proof_of_a_unique_control(windup, tmp_path):
    document, loaded = saved(windup, tmp_path)
    assert document["version"] == 3 and document["uniqueness"]["proofs"][1]
    assert loaded.verify() and loaded.verify(exact=True) and "is unique" in str(loaded)
    assert saved(loaded, tmp_path)[0] == document


def test_that_proof_is_checked(windup):
    own, closed = windup.uniqueness, windup.uniqueness.proofs[1]
    for change in (
        {"proofs": (None, None)},
        {"proofs": (None, replace(closed, weights=-closed.weights))},
        {"proofs": ()},
        {"feedthrough": np.array([[1.5]]), "proofs": (closed, closed)},
        {"block": 5},
    ):
        flaw = replace(windup, uniqueness=replace(own, **change)).flaw()
        assert flaw.startswith("the control is not shown to be unique")


@pytest.mark.parametrize("path", VERSION_3, ids=lambda path: path.stem)
def test_files_of_version_3_open_whole(path, tmp_path):
    certificate = iqc.load_certificate(path)
    assert certificate.verify()
    assert saved(certificate, tmp_path)[0] == json.loads(path.read_text())
    assert json.loads(path.read_text())["version"] == 3


def test_an_assumed_multiplier_shows_no_unique_control(windup):
    own, closed = windup.uniqueness, windup.uniqueness.proofs[1]
    terms = ((0, iqc.IQCMultiplier(np.eye(2), np.diag([1.0, -100.0]))),)
    proofs = own.proofs[0], replace(closed, terms=terms, weights=np.ones(1))
    assert "only assumed" in replace(windup, uniqueness=replace(own, proofs=proofs)).flaw()


def test_a_sector_without_slopes_leaves_the_control_bounded_but_not_unique():
    plant = ct.tf([0.5, 1], [1, 1]) * iqc.element("f", iqc.SectorBounded(0.5, 1.5))
    text = str(iqc.anti_windup(plant, ct.tf([1, 2], [1, 0]), 1).certificate)
    assert "control is bounded" in text and "is unique, also" not in text


@pytest.mark.parametrize(("speed", "is_resolved"), [(1e-7, False), (1e-2, True)])
def test_a_loop_with_a_pole_among_merged_ones_is_not_decided(speed, is_resolved):
    """The entries' poles ±3e-8 and ±3e-8 j are taken for one double integrator."""
    dens = [[np.polymul([1, 0, split], [1, 1])] for split in (-1e-15, 1e-15)]
    lead = ct.ss(-10 * speed, [[1, 0]], -290 * speed**3, [[30 * speed**2, 0]])
    result = iqc.analyze(iqc.feedback(iqc.ss(ct.tf([[[1]], [[1]]], dens)) * lead))
    assert result.certified == is_resolved
    assert is_resolved or "was put down to rounding" in result.reason
