"""Networks from arrays and scikit-learn: exact products, the comparison, and the limits."""

import importlib
import pickle
import sys
from fractions import Fraction

import control as ct
import numpy as np
import pytest
from sklearn.compose import TransformedTargetRegressor
from sklearn.neural_network import MLPClassifier, MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    MaxAbsScaler,
    MinMaxScaler,
    Normalizer,
    RobustScaler,
    StandardScaler,
)

import iqcctrl as iqc
from iqcctrl.blocks import Elu, Hardtanh, Saturation
from iqcctrl.loop.networks import drawing

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
X = np.random.default_rng(0).normal(size=(20, 2)) * [1e-3, 50] + [2e-3, -20]
Y = np.c_[np.sin(1e3 * X[:, 0]), 100 + X[:, 1]]


def regressor(activation="tanh", kind=MLPRegressor):
    return kind(hidden_layer_sizes=(4, 3), activation=activation, max_iter=2, random_state=0)


class Renamed(MLPRegressor):
    def fit(self, X, y):
        return super().fit(X, -y)


class Clipped(MLPRegressor):
    def predict(self, X):
        return super().predict(X).clip(-1e30, 1e30)


@pytest.mark.parametrize(
    "model",
    [
        regressor("relu"),
        regressor("identity"),
        regressor("logistic", Renamed),
        make_pipeline(StandardScaler(), regressor()),
        make_pipeline(StandardScaler(with_mean=False, copy=False), "passthrough", regressor()),
        make_pipeline(make_pipeline(RobustScaler(), MaxAbsScaler()), regressor()),
        make_pipeline(MinMaxScaler((-1, 2), clip=True), regressor()),
        TransformedTargetRegressor(
            make_pipeline(StandardScaler(with_std=False), regressor()),
            transformer=make_pipeline(StandardScaler(), MinMaxScaler(clip=True)),
        ),
    ],
    ids=lambda model: type(model).__name__,
)
def test_an_estimator_from_a_file_is_read_as_it_predicts(model):
    model = pickle.loads(pickle.dumps(model.fit(X.copy(), Y)))
    closed, points = iqc.network(model).at(), np.r_[X[:3], -20 * X[:3]]
    own = model.predict(points.copy()) - model.predict(0 * points)
    assert [closed.output(0, [], y) for y in points] == pytest.approx(own, rel=1e-9, abs=1e-11)


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (regressor(kind=Clipped), "Clipped replaces MLPRegressor.predict"),
        (regressor(kind=MLPClassifier), "MLPClassifier is not supported"),
        (make_pipeline(Normalizer(), regressor()), "Normalizer is not supported"),
        (make_pipeline(FunctionTransformer(np.sin), regressor()), "FunctionTransformer is not"),
        (
            TransformedTargetRegressor(regressor(), func=np.sinh, inverse_func=np.arcsinh),
            "Function",
        ),
        (make_pipeline(StandardScaler()), "without one MLPRegressor"),
    ],
)
def test_any_other_estimator_is_refused_by_name(model, reason):
    with pytest.raises(ValueError, match=reason):
        iqc.network(model.fit(X, 1.0 * (Y[:, 0] > 0)))


def test_an_estimator_must_be_fitted_unpatched_and_of_the_stated_activation():
    with pytest.raises(ValueError, match="not fitted"):
        iqc.network(model := regressor("relu"))
    assert iqc.network(model.fit(X, Y), activation="relu").blocks == iqc.network(model).blocks
    with pytest.raises(ValueError, match="activation='tanh' contradicts MLPRegressor"):
        iqc.network(model, activation="tanh")
    model._forward_pass_fast = lambda X, check_input: X
    with pytest.raises(ValueError, match="replaces MLPRegressor._forward_pass_fast"):
        iqc.network(model)


def test_linear_layers_are_multiplied_exactly():
    # In floats the middle term is lost, and the loop looks stable.
    cancelling = iqc.network([[[1e17], [3], [-1e17]], [[1, 1, 1]]], activation="identity")
    assert cancelling.nominal.D.item() == 3
    assert not iqc.analyze(iqc.feedback(ct.ss(-1, 1, -1, 0), cancelling))
    rng = np.random.default_rng(0)
    W = [rng.normal(size=shape) for shape in ((3, 2), (4, 3), (2, 4))]
    first, second, third = (np.vectorize(Fraction)(each) for each in W)
    exact = iqc.network(W, activation="identity").system.rounding.exact()[3]
    assert [Fraction(str(x)) for x in exact.flat] == list((third @ second @ first).flat)


def test_a_fraction_stays_exact():
    loop = iqc.network([[[Fraction(1, 49)]], [[49]]], activation="identity")
    assert loop.nominal.D.item() == 1 > 1 / 49 * 49


def test_a_last_activation_is_one_more_entry():
    loop = iqc.network([[[1.0]], [[2.0]]], [[0], [1.2]], ["tanh", "tanh"])
    assert loop.nominal.D.item() == pytest.approx(2 / np.cosh(1.2) ** 2)
    with pytest.raises(ValueError, match="a vector for each of the 2 layers"):
        iqc.network([[[1.0]], [[2.0]]], [[0]], ["tanh", "tanh"])
    assert iqc.network([[[2.0]]], activation=["hardtanh"]).blocks == (Saturation(1),)
    assert "no hidden layer" in iqc.network([[[2.0]]], activation="relu").system.notes[0]


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
@pytest.mark.parametrize("fault", ["weight", "offset", "function"])
def test_a_fault_in_the_drawing_is_caught(fault, scale, monkeypatch):
    rng = np.random.default_rng(0)
    W = [rng.normal(size=(5, 2)) * [scale, 1], rng.normal(size=(5, 5)), rng.normal(size=(1, 5))]
    arguments = W, [rng.normal(size=len(each)) for each in W], "relu6"
    iqc.network(*arguments)
    exact, about = drawing._exact, drawing._about
    name, faulty = {
        "weight": ("_exact", lambda M: exact(M * (1 + 1e-8 * (W[0][0, 0] == M)))),
        "offset": ("_about", lambda f, points: about(f, [p + 1e-8 for p in points])),
        "function": ("_about", lambda f, points: about(Hardtanh(low=0, high=7), points)),
    }[fault]
    monkeypatch.setattr(drawing, name, faulty)
    with pytest.raises(ValueError, match="does not compute what was read"):
        iqc.network(*arguments)


@pytest.mark.parametrize("activation", ["tanh", "elu"])
def test_rounding_far_from_the_operating_point_is_no_fault(activation):
    # The neurons bend only near y = 1e9, where a float is good to seven decimals.
    W, b = [[[1.1], [-0.7]], [[1.0, 2.0]], [[1.0]]], [[-1.1e9, 0.7e9], [-1.4e9]]
    assert len(iqc.network(W, b, ["identity", activation]).blocks) == 1
    assert len(iqc.network(W, b, activation).blocks) == 2


@pytest.mark.parametrize("seed", range(10))
def test_the_bounds_of_an_elu_hold_for_every_offset_within_its_doubt(seed):
    rng = np.random.default_rng(seed)
    alpha, offset, reach = rng.uniform(-1, 3), rng.normal() * (seed % 3), 10 ** rng.uniform(-2, 1.5)
    block = Elu(offsets=[offset], doubt=0.01, alpha=alpha)
    local, v = block.local(0, reach), np.linspace(-reach, reach, 400)
    assert (block.lower, block.upper) == (min(alpha, 0), max(alpha, 1)) and not block.odd
    for point in offset + np.linspace(-0.01, 0.01, 5):
        x = np.r_[point + v, point]
        f = np.where(x > 0, x, alpha * (np.exp(x) - 1))
        w = f[:-1] - f[-1]
        for (low, high), seen in ((local.sector, w / v), (local.slopes, np.diff(w) / np.diff(v))):
            assert low - 1e-10 <= seen.min() and seen.max() <= high + 1e-10
        assert np.abs(w - local.line * v).max() <= local.residual + 1e-14


@pytest.mark.parametrize(
    ("activation", "edge"),
    # dx/dt = x - 2 (f(x + 1/2) - f(1/2)) also rests at these distances from the origin.
    [("elu", 2.7995), ("hardtanh", 1.0)],
)
def test_a_region_stops_at_the_next_equilibrium_and_is_saved(activation, edge, tmp_path):
    controller = iqc.network([[[1.0]], [[2.0]]], [[0.5]], activation)
    region = iqc.region_of_attraction(iqc.feedback(ct.ss(1, 1, 1, 0), controller), tol=0.01)
    assert 0.9 * edge < region.value <= edge
    region.certificate.save(path := tmp_path / "region.json")
    loaded = iqc.load_certificate(path)
    assert loaded.verify(exact=True) and loaded.loop.blocks == controller.blocks


@pytest.mark.parametrize(
    "weights",
    [
        [np.ones((100_000, 1)), np.ones((1, 100_000))],
        [[[1.0]]] * 100_000,
        [np.broadcast_to(1.0, (50_000, 50_000))] * 2,
        [[[1.0] * 100_000] * 3000],
    ],
    ids=["wide", "deep", "square", "inputs"],
)
def test_a_huge_network_is_refused(weights):
    with pytest.raises(ValueError, match="more than 4000 neurons"):
        iqc.network(weights)


def test_neither_library_is_imported_for_arrays(monkeypatch):
    for name in [name for name in sys.modules if name.startswith(("torch", "sklearn"))]:
        monkeypatch.setitem(sys.modules, name, None)  # Importing it now fails.
    monkeypatch.setitem(sys.modules, "torch", None)
    for name in [name for name in sys.modules if name.startswith("iqcctrl.loop.networks")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.delattr(iqc.loop, "networks")
    assert importlib.import_module("iqcctrl.loop.networks").network([[[2.0]]]).nominal.D == 2
