"""Known functions bound themselves truly, and go wherever blocks go."""

import types

import control as ct
import numpy as np
import pytest

import iqcctrl as iqc
from iqcctrl.blocks import Elu, Hardtanh, Relu, Sigmoid, Tanh


def elu(v, alpha=1):
    return np.where(v > 0, v, alpha * (np.exp(v) - 1))


FUNCTIONS = [
    (iqc.saturation((-0.5, 2)), lambda v: np.clip(v, -0.5, 2)),
    (iqc.deadzone(1), lambda v: v - np.clip(v, -1, 1)),
    (iqc.relu(exact=True), lambda v: np.maximum(v, 0)),
    (Relu(offsets=[-0.3], leak=0.1), lambda v: np.maximum(v - 0.3, 0.1 * (v - 0.3)) + 0.03),
    (iqc.tanh(), np.tanh),
    (Tanh(offsets=[0.7]), lambda v: np.tanh(v + 0.7) - np.tanh(0.7)),
    (Sigmoid(), lambda v: 1 / (1 + np.exp(-v)) - 0.5),
    (Elu(), elu),
    (Elu(offsets=[-0.6], alpha=1.7), lambda v: elu(v - 0.6, 1.7) - elu(-0.6, 1.7)),
    (Elu(offsets=[0.5], alpha=-0.4), lambda v: elu(v + 0.5, -0.4) - 0.5),
    (Hardtanh(offsets=[0.3]), lambda v: np.clip(v + 0.3, -1, 1) - 0.3),
    (Hardtanh(offsets=[-0.5], low=0, high=6), lambda v: np.clip(v - 0.5, 0, 6)),
    (iqc.sine(), np.sin),
    (iqc.polynomial([1, -1, -2, 0]), lambda v: v**3 - v**2 - 2 * v),
    (iqc.polynomial([-1, 0, 3, 1, 0]), lambda v: -(v**4) + 3 * v**2 + v),
    (
        iqc.lookup_table([-2, -1, 1, 3], [1, -2, 2, 0]),
        lambda v: np.interp(v, [-2, -1, 1, 3], [1, -2, 2, 0]),
    ),
]


@pytest.mark.parametrize("reach", [1e-3, 0.4, 1.0, 2.7, 12.0])
@pytest.mark.parametrize(("block", "f"), FUNCTIONS, ids=lambda each: type(each).__name__)
def test_local_bounds_hold_and_are_close(block, f, reach):
    v, local = np.linspace(-reach, reach, 4000), block.local(0, reach)
    assert block(v) == pytest.approx(f(v), rel=1e-12, abs=1e-12)
    spread = local.slopes[1] - local.slopes[0] + 1e-6
    for (low, high), seen in ((local.sector, f(v) / v), (local.slopes, np.diff(f(v)) / np.diff(v))):
        assert low - 1e-8 <= seen.min() <= low + 0.1 * spread
        assert high - 0.1 * spread <= seen.max() <= high + 1e-8
    assert np.abs(f(v) - local.line * v).max() <= local.residual + 1e-15


def test_limits_take_a_number_a_pair_or_one_for_each_channel():
    assert iqc.saturation() == iqc.SlopeRestricted(0, 1, odd=True)
    assert not iqc.saturation((-1, 2)).odd and iqc.saturation(1, size=2).repeated
    assert iqc.saturation([(-1, 2), (-3, 4)])([-9, 9]).tolist() == [-1, 4]
    for wrong in (0, -1, (2, -1), [1, 0]):
        with pytest.raises(ValueError, match="limit must be"):
            iqc.saturation(wrong)


def test_a_global_failure_points_to_the_regional_questions():
    for block in (iqc.saturation(1), iqc.polynomial([-1, 0, 1, 0])):
        result = iqc.analyze(iqc.lure(ct.ss(1, 1, 3, 0), block))
        assert not result and "region_of_attraction" in result.reason


def test_a_known_function_has_the_margin_of_its_class():
    loop = iqc.lure(ct.tf(1, [1, 3, 3, 1]), iqc.tanh())
    assert iqc.stability_margin(loop).value == pytest.approx(8, rel=1e-3)
    for closed in (loop.close({}), loop.close([None]), loop.at()):
        assert closed.dynamics(0, [1, 1, 1], [0]) == pytest.approx(
            loop.close(np.tanh).dynamics(0, [1, 1, 1], [0])
        )


def test_bounds_for_each_channel_are_a_block_for_each():
    G = ct.ss(-np.eye(2), np.eye(2), np.diag([1, 0.1]), 0)
    block = iqc.SectorBounded(0, [0.5, 4])
    assert iqc.Loop(G, block).blocks == (iqc.SectorBounded(0, 0.5), iqc.SectorBounded(0, 4))
    assert iqc.stability_margin(iqc.Loop(G, block)).value == pytest.approx(2, rel=1e-3)
    assert iqc.element("f", iqc.SlopeRestricted([0, 1], 2)).names == ("f[0]", "f[1]")


def test_every_constraint_of_the_rectifier_holds_at_each_instant():
    rng, bound = np.random.default_rng(0), iqc.Rectifier().bind(iqc.relu(size=3, exact=True), True)
    (iqc_,) = bound._iqcs
    for _ in range(50):
        weights, X = rng.normal(size=iqc_.size) * (rng.random(iqc_.size) < 0.1), rng.normal(size=3)
        weights[iqc_.nonnegative] = np.abs(weights[iqc_.nonnegative])
        weights[-6:] = np.outer(X, X)[np.triu_indices(3)]
        v = rng.normal(size=3)
        z = iqc_.form.D @ np.r_[v, rng.random() * np.maximum(v, 0), np.maximum(v, 0)]
        assert z @ bound.middle(weights) @ z >= -1e-12


def test_the_rectifier_stops_at_a_second_equilibrium():
    # dx/dt = -x + k W relu(x) rests on a ray when k W has the eigenvalue 1 with a positive vector.
    loop = iqc.Loop((-np.eye(2), [[1, 2], [2, 1]], np.eye(2), 0), iqc.relu(size=2, exact=True))
    assert 0.333 < iqc.stability_margin(loop, iqc.Rectifier() + iqc.Popov()).value < 1 / 3


@pytest.mark.parametrize(
    ("activation", "f"),
    [
        ("tanh", np.tanh),
        ("relu", lambda v: np.maximum(v, 0)),
        (("leaky_relu", 0.2), lambda v: np.maximum(v, 0.2 * v)),
        ("sigmoid", lambda v: 1 / (1 + np.exp(-v))),
        (("elu", 0.5), lambda v: elu(v, 0.5)),
        (("hardtanh", -0.5, 2), lambda v: np.clip(v, -0.5, 2)),
    ],
)
def test_a_network_is_its_own_forward_pass(activation, f):
    rng = np.random.default_rng(1)
    W = [rng.normal(size=shape) for shape in ((4, 2), (3, 4), (1, 3))]
    b, y = [rng.normal(size=len(each)) for each in W], rng.normal(size=2)

    def forward(y):
        return W[2] @ f(W[1] @ f(W[0] @ y + b[0]) + b[1]) + b[2]

    closed = iqc.network(W, b, activation).at()
    assert closed.output(0, [], y) == pytest.approx(forward(y) - forward(0 * y))
    fitted = types.SimpleNamespace(
        coefs_=[each.T for each in W],
        intercepts_=b,
        activation=activation,
        out_activation_="identity",
    )
    assert iqc.network(fitted).blocks == iqc.network(W, b, activation).blocks


def test_a_rate_limiter_limits_the_rate():
    limiter = iqc.rate_limiter(2, 10).at()
    assert [limiter.dynamics(0, [1], [v])[0] for v in (1.1, 5)] == pytest.approx([1, 2])


def test_a_scaled_function_is_its_scaled_class_of_slopes():
    # The whole saturation leaves this loop a pole at +2, so a smaller block must not be it.
    shrunk = iqc.saturation(1).scaled(0.1)
    assert shrunk == iqc.SlopeRestricted(0, 1, odd=True).scaled(0.1)
    assert iqc.lure(ct.ss(-1, 1, -3, 0), shrunk).nominal.poles().real.max() < 0


def test_a_known_function_has_the_sensitivity_of_its_slopes():
    # The gain is 1 / (1 - k / 2), whose logarithmic derivative at k = 1 is 1.
    result = iqc.l2_gain(iqc.Loop(ct.ss(-1, [[0.5, 1]], [[1], [1]], 0), iqc.tanh()))
    assert iqc.sensitivities(result)[0] == pytest.approx(1, abs=0.01)


def test_a_region_has_no_sensitivities():
    region = iqc.region_of_attraction(iqc.lure(ct.ss(1, 1, 2, 0), iqc.saturation(1)))
    with pytest.raises(ValueError, match="global question"):
        iqc.sensitivities(region)


def test_a_gain_that_the_relu_cannot_have_does_not_limit_the_rectifier():
    # dx/dt = -x + 0.8 k (relu(x) - relu(-x)) = (0.8 k - 1) x, but the gains (1, 1) fail at 0.625.
    loop = iqc.Loop(ct.ss(-1, [[0.8, -0.8]], [[1], [-1]], 0), iqc.relu(exact=True, size=2))
    assert iqc.analyze(loop, iqc.Rectifier()).certified
    margin = iqc.stability_margin(loop, iqc.Rectifier())
    assert 1.24 < margin.value < 1.25 and margin.attained is None
    assert any("own function" in note for note in margin.notes)


def test_a_proof_for_the_exact_relu_has_no_sensitivity_to_its_slopes():
    loop = iqc.Loop(ct.ss(-1, [[0.8, -0.8]], [[1], [-1]], 0), iqc.relu(exact=True, size=2))
    assert np.isnan(iqc.sensitivities(iqc.stability_margin(loop, iqc.Rectifier()))[0])
