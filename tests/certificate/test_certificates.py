"""The check rejects whatever is not a proof, and files keep proofs whole."""

import json
import os
import subprocess
import sys
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import control as ct
import numpy as np
import pytest
import references
from loops import random_plant
from references import survives_saving

import iqcctrl as iqc
from iqcctrl._support.products import split_product
from iqcctrl.check import reading
from iqcctrl.check.arithmetic import Ball, Exact, UndecidedError
from iqcctrl.claims import Stability
from iqcctrl.solvers import backends, lmi

VERSION_1 = sorted((Path(__file__).parents[1] / "certificates").glob("v1_*.json"))


@pytest.fixture(scope="module")
def margin():
    return iqc.stability_margin(references.DISCRETE[3].loop(), iqc.ZamesFalb(1))


@pytest.fixture
def saved(margin, tmp_path):
    margin.certificate.save(tmp_path / "proof.json")
    return tmp_path / "proof.json"


def edit(path, change):
    document = json.loads(path.read_text())
    change(document)
    path.write_text(json.dumps(document))
    return iqc.load_certificate(path)


def test_corrupted_solver_answer_is_rejected(monkeypatch):
    honest = lmi.solve

    def corrupted(problem, backend):
        candidate = honest(problem, backend)
        return replace(candidate, storages=[-P for P in candidate.storages])

    monkeypatch.setattr(lmi, "solve", corrupted)
    result = iqc.analyze(iqc.plants.gradient_descent(f=(1, 10)), iqc.Sector(), method="lmi")
    assert not result and "numerics could not decide" in result.reason and "check" in result.reason


def test_solver_that_claims_success_is_not_believed(monkeypatch):
    monkeypatch.setattr(backends, "_clarabel", lambda conic: (np.ones(len(conic.normal)), True))
    loop = iqc.plants.heavy_ball(f=(1, 100))
    assert not iqc.analyze(loop, iqc.ZamesFalb(1), solver="clarabel")


def test_second_solver_steps_in_when_the_first_breaks_down(monkeypatch):
    monkeypatch.setattr(backends, "_clarabel", lambda conic: (None, False))
    loop = iqc.plants.gradient_descent(f=(1, 10))
    assert iqc.analyze(loop) and "numerics" in iqc.analyze(loop, solver="clarabel").reason


@pytest.mark.parametrize("exact", [False, True])
def test_weights_outside_the_cone_fail_although_the_lmi_holds(exact):
    """An odd nonlinearity allows taps that a general one does not."""
    row = references.DISCRETE[3]
    odd = iqc.stability_margin(row.loop(odd=True), iqc.ZamesFalb(1)).certificate
    folded = np.r_[odd.weights[0], odd.weights[1::2] - odd.weights[2::2]]
    assert "cone" in replace(odd, loop=row.loop(), weights=folded).flaw(exact)


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("theorem", ["dissipativity", "homotopy"])
def test_unstable_loop_fails_although_the_lmi_holds(theorem, exact):
    stable = iqc.analyze(iqc.Loop(ct.ss(-2, 1, 1, 0), iqc.NormBounded(1))).certificate
    mirrored = iqc.Loop(ct.ss(2, -1, 1, 0), iqc.NormBounded(1))
    forged = replace(stable, loop=mirrored, storage=-stable.storage, theorem=theorem)
    assert forged.flaw(exact).startswith(("P is not positive", "the nominal loop"))


def test_homotopy_needs_its_well_posedness_proof():
    plant = ct.tf([0.5, 0, 0.3], [1, 0.3, 1])
    certificate = iqc.analyze(iqc.lure(plant, iqc.Delay(0.1))).certificate
    assert certificate.theorem == "homotopy" and certificate.verify()
    assert "well-posed" in replace(certificate, well_posedness=None).flaw()


def test_equalities_are_not_allowed_to_hide_an_ill_posed_loop():
    sound = iqc.analyze(iqc.Loop(ct.ss(-1, 1, -1, 0), iqc.SectorBounded(0, 1)), iqc.Sector())
    loop = iqc.Loop(ct.ss(-1, 1, -1, 1), iqc.SectorBounded(0, 1))
    numbers = {"weights": np.array([2.0]), "storage": np.eye(1), "coordinates": np.eye(1)}
    assert not replace(sound.certificate, loop=loop, lossless=(0,), **numbers).verify()


def test_exact_check_decides_what_rounding_cannot():
    """|x⁺| <= (1/2 + bound) |x|, with a bound one ulp to either side of 1/2."""

    def certificate(bound):
        sound = iqc.analyze(iqc.Loop(ct.ss(0.5, 1, 1, 0, True), iqc.NormBounded(0.25))).certificate
        loop = iqc.Loop(sound.loop.plant, iqc.NormBounded(bound))
        numbers = {"weights": np.array([0.5]), "storage": np.eye(1), "coordinates": np.eye(1)}
        return replace(sound, loop=loop, claim=Stability(), **numbers)

    bounds = np.nextafter(0.5, 0), 0.5, np.nextafter(0.5, 1)
    for exact in (False, True):
        assert [certificate(bound).verify(exact) for bound in bounds] == [True, False, False]


@pytest.mark.parametrize("seed", range(10))
def test_enclosures_hold_the_exact_product_and_sign(seed):
    rng = np.random.default_rng(seed)
    left = rng.standard_normal((5, 5)) * 10.0 ** rng.integers(-6, 6, (5, 5))
    right = np.linalg.inv(left)
    product, error = split_product(left, right)
    fractions = np.vectorize(Fraction, otypes=[object])
    assert (abs(fractions(left) @ fractions(right) - fractions(product)) <= fractions(error)).all()
    root = rng.standard_normal((6, 5))
    for shift in (-1e-3, -1e-15, 0, 1e-15, 1e-3):
        forms = [M.of(root) @ M.of(root).T + M.of(shift * np.eye(6)) for M in (Exact, Ball)]
        assert forms[0].is_positive_definite() == (shift > 0)
        if abs(shift) > 1e-9:
            assert forms[1].is_positive_definite() == (shift > 0)
        else:
            pytest.raises(UndecidedError, forms[1].is_positive_definite)


def test_exact_check_serves_sixty_states(tmp_path):
    plant = random_plant(np.random.default_rng(0), 1, 1, True, False, states=40)
    result = iqc.stability_margin(iqc.lure(plant, iqc.saturation()), iqc.ZamesFalb(10))
    assert len(result.certificate.P) == 60 and survives_saving(result, tmp_path)


EDITS = {
    "value": lambda d: d["claim"].update(value=1.09),
    "plant": lambda d: d["plant"]["C"][0].__setitem__(0, 2.5),
    "P": lambda d: d.update(P=(2 * np.array(d["P"])).tolist()),
    "bound": lambda d: d["blocks"][0].update(upper=1.1),
    "class": lambda d: d.update(blocks=[{"type": "SectorBounded", "lower": 0, "upper": 1}]),
    "timebase": lambda d: d["plant"].update(dt=0),
    "order": lambda d: d["multipliers"][0].update(order=None),
    "theorem": lambda d: d.update(theorem="trust"),
    "weights": lambda d: d.update(weights=[0, 0, 0]),
    "coordinates": lambda d: d.update(coordinates=[[0, 0], [0, 0]]),
}


@pytest.mark.parametrize("name", EDITS)
def test_edited_file_fails_the_check(saved, name):
    certificate = edit(saved, EDITS[name])
    assert not certificate.verify() and not certificate.verify(exact=True)


def test_false_assumption_in_a_file_is_shown_and_screened(tmp_path):
    loop = iqc.Loop(ct.ss(-1, 1, 1, 0), iqc.SectorBounded(0, 0.5))
    result = iqc.analyze(loop, iqc.IQCMultiplier(np.eye(2), np.diag([0.25, -1])))
    result.certificate.save(path := tmp_path / "proof.json")

    def change(document):
        document["blocks"][0]["upper"], document["side_P"] = 100, [[]]
        document["multipliers"][0]["cone"] = [[[[1.0]]]]

    certificate = edit(path, change)
    assert "if your own multipliers hold" in certificate.statement and not certificate.verify()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"])
def test_encoding_and_line_ends_make_no_difference(saved, margin, encoding):
    saved.write_bytes(saved.read_text().replace("\n", "\r\n").encode(encoding))
    certificate = iqc.load_certificate(str(saved))
    assert certificate.value == margin.value and certificate.verify(exact=True)
    assert np.array_equal(certificate.P, margin.certificate.P)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "truncated"),
        (lambda text: "", "empty"),
        (lambda text: "[1, 2]", "not an iqcctrl certificate"),
        (lambda text: '{"a": 1}', "not an iqcctrl certificate"),
        (lambda text: '{"a":' + "[" * 100_000, "not valid JSON"),
        (lambda text: text.replace('"version": 1', '"version": 4'), "version 4, newer.*upgrade"),
        (lambda text: text.replace('"P"', '"Q"'), "'P' is missing"),
        (lambda text: text.replace('"P"', '"weights"'), "appears twice"),
        (lambda text: text.replace("ZamesFalb", "Unknown"), "'Unknown' is missing or unknown"),
        (lambda text: text.replace('"order": 1', '"order": 1000000000'), "order must be"),
        (lambda text: text.replace('"weights": [', '"weights": [NaN, '), "NaN"),
    ],
)
def test_damaged_file_gets_a_message_with_the_cause(saved, damage, message):
    saved.write_text(damage(saved.read_text()))
    with pytest.raises(ValueError, match=message):
        iqc.load_certificate(saved)


def test_oversized_file_is_refused_unread(saved):
    os.truncate(saved, reading.MOST_BYTES + 1)
    with pytest.raises(ValueError, match="too large"):
        iqc.load_certificate(saved)
    saved.unlink()


def test_failed_save_loses_nothing(saved, margin, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space left.*proof.json"):
        margin.certificate.save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]
    with pytest.raises(FileNotFoundError, match="missing"):
        margin.certificate.save(saved.parent / "missing" / "proof.json")


def test_version_1_files_open_whole_and_verify(tmp_path):
    """These files are released data: never regenerate them."""
    assert len(VERSION_1) >= 8
    for path in VERSION_1:
        certificate = iqc.load_certificate(path)
        assert certificate.flaw(exact=True) is None, path.name
        certificate.save(tmp_path / path.name)
        assert json.loads((tmp_path / path.name).read_text()) == json.loads(path.read_text())


def test_verification_needs_no_solver(saved):
    script = (
        "import sys, iqcctrl, clarabel; del clarabel.DefaultSolver;"
        "sys.modules.update(picos=None, cvxopt=None);"
        "assert iqcctrl.load_certificate(sys.argv[1]).verify(exact=True)"
    )
    assert subprocess.run([sys.executable, "-c", script, saved]).returncode == 0
