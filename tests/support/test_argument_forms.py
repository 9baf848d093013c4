"""Arguments are read as they were meant, in the forms that MATLAB files and JSON give them."""

import io
import json
from pathlib import Path

import control as ct
import numpy as np
import pytest
from scipy import sparse
from scipy.io import loadmat, savemat

import iqcctrl as iqc
from iqcctrl.lti import connect

G = ct.tf(1, [1, 3, 3, 1])
FILES = sorted((Path(__file__).parents[1] / "certificates").glob("*.json"))


def mat(value):
    file = io.BytesIO()
    savemat(file, {"value": value})
    file.seek(0)
    return loadmat(file)["value"]


def each(**forms):
    return pytest.mark.parametrize("form", forms.values(), ids=list(forms))


numbers = each(
    float=float,
    loadmat=lambda x: mat(float(x)),
    byte=lambda x: np.array([[x]], np.uint8),
    single=np.float32,
    complex=np.complex128,
    sparse=lambda x: sparse.csr_array([[x]]),
    listed=lambda x: [[x]],
)
vectors = each(
    row=lambda x: mat(np.array(x, float)),
    column=lambda x: np.array(x)[:, None],
    nested=lambda x: [list(x)],
    entries=lambda x: tuple(np.array([entry]) for entry in x),
)


@numbers
def test_numbers_counts_and_flags(form):
    def made(f):
        return [
            iqc.SlopeRestricted(f(0), f(2), size=f(3), odd=f(1), repeated=f(0)),
            iqc.Gradient(f(1), f(2), size=f(2), evaluations=f(2)),
            iqc.LTIDynamics(f(1), shape=(f(1), f(2))),
            iqc.Delay(f(2), size=f(2)),
            iqc.ZamesFalb(f(2), causal=f(1)),
            iqc.ParameterScaling(f(1), degree=f(2)),
            iqc.IQCMultiplier(np.eye(2), np.eye(2), hard=f(0)).hard,
            iqc.plants.mirror_descent((f(1), f(2)), (1, 2), f(1), continuous=f(1)).discrete,
            iqc.circle_response(G, f(2)).sector,
        ]

    assert repr(made(form)) == repr(made(int))


@vectors
def test_pairs_and_frequencies(form):
    assert iqc.NormBounded(1, shape=form([2, 3])).shape == (2, 3)
    assert iqc.plants.nesterov(f=form([1, 10])).blocks == (iqc.Gradient(1, 10),)
    response = iqc.circle_response(G, form([1, 2]), omega=form([0, 1, 2]))
    assert response.sector == (1, 2) and response.omega.tolist() == [0, 1, 2]
    assert response.result.response(form([1, 2])).omega.tolist() == [1, 2]


@vectors
def test_bounds_of_tune(form):
    def make_loop(step):
        return iqc.plants.gradient_descent((1, 3), step)

    for bounds in (form([0.5, 0.5]), {"step": form([0.5, 0.5])}):
        best = iqc.tune(make_loop, bounds, tol=mat(1e-2), max_evaluations=mat(3.0))
        assert best.value == pytest.approx(0.5, abs=1e-4)


@vectors
@pytest.mark.parametrize("poles", [[-1], [-1, -2], [-1, -2, -3]], ids=str)
def test_poles_stay_real(form, poles):
    assert iqc.DynamicScaling(poles=form(poles)).poles == tuple((pole, 0) for pole in poles)


def test_rows_of_sampled_and_of_complex_poles():
    assert iqc.DynamicScaling(poles=mat([0.5, 0.2])).poles == ((0.5, 0), (0.2, 0))
    assert iqc.DynamicScaling(poles=mat([-1 + 2j, -1 - 2j])).poles == ((-1, 2),)
    assert iqc.DynamicScaling(poles=[[-1, 2]]).poles == ((-1, 2),)
    assert iqc.DynamicScaling(poles=[[0.5, 0.2]]).poles == ((0.5, 0.2),)  # as it prints


@pytest.mark.parametrize("poles", [[0.5], [0.5 + 0.2j], [0.5, 0.2], [0.1, 0.2 + 0.3j]], ids=str)
def test_poles_pass_through_another_multiplier_and_a_file(poles, tmp_path):
    scaling = iqc.DynamicScaling(1, poles=poles)
    assert iqc.DynamicScaling(1, poles=scaling.poles) == scaling
    loop = iqc.Loop(ct.tf(0.1, [1, 0.5], True), iqc.LTIDynamics(1))
    iqc.analyze(loop, scaling).certificate.save(tmp_path / "proof.json")
    loaded = iqc.load_certificate(tmp_path / "proof.json")
    assert loaded.verify() and loaded.multipliers[0].multiplier == scaling


def test_cell_array_of_vertices():
    cells = np.empty(2, object)
    cells[:] = [np.eye(2), 2 * np.eye(2)]
    assert iqc.Polytopic(mat(cells)) == iqc.Polytopic(list(cells))


def test_timebase_of_bind():
    for dt, meant in ((np.True_, True), (mat(0.5), 0.5)):
        assert repr(iqc.OffByOne().bind(iqc.saturation(), dt).psi.dt) == repr(meant)


def test_members_of_a_closed_loop():
    plant = ct.ss(0.5, [[1, 1]], [[1], [1]], 0, True)
    loop = iqc.Loop(plant, [iqc.Delay(5), iqc.saturation()])
    for members in ([mat(3.0), mat(0.25)], mat([3, 0.25])):
        assert np.array_equal(loop.close(members).A, loop.close([3, 0.25]).A)


@pytest.mark.parametrize("default", [None, True, 0.1])
def test_delay_ignores_the_default_timebase(default, monkeypatch):
    loop = iqc.lure(G, iqc.Delay(0.5))
    expected = loop.close(0.5).A
    monkeypatch.setitem(ct.config.defaults, "control.default_dt", default)
    connect._unit_delay.cache_clear()
    assert np.array_equal(loop.close(0.5).A, expected) and iqc.analyze(loop)


def respelled(data, key=None):
    """Return JSON data with each integer and each flag as a float."""
    if isinstance(data, dict):
        return {key: respelled(value, key) for key, value in data.items()}
    if isinstance(data, list):
        return [respelled(value) for value in data]
    return float(data) if isinstance(data, int) and (key, data) != ("dt", True) else data


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_whole_floats_in_a_certificate_file(path, tmp_path):
    copy = tmp_path / path.name
    copy.write_text(json.dumps(respelled(json.loads(path.read_text()))))
    loaded = iqc.load_certificate(copy)
    assert loaded.verify() and str(loaded) == str(iqc.load_certificate(path))
