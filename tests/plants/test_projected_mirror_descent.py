"""Both models of projected mirror descent describe the real method, and give the known rates."""

import numpy as np
import pytest

import iqcctrl as iqc
from iqcctrl.plants import projected_mirror_descent


def model(kappa, share=1.0, split=0.5, form="compact"):
    """Return the loop at `share` of the default step, and the rate of quadratics."""
    step = share * 2 / (1 + 1 / kappa)
    f, conjugate = (kappa**-split, 1), (kappa ** (split - 1), 1)
    loop = projected_mirror_descent(f, step=step, phi_conjugate=conjugate, form=form)
    return loop, max(1 - step / kappa, abs(1 - step))


# From a separate, direct solution of the paper's LMI with its nine valid IQCs.
@pytest.mark.parametrize("solver", [None, "cvxopt"])
@pytest.mark.parametrize(
    ("kappa", "share", "rate"),
    [
        (2, 1, 0.34037),
        (5, 1, 0.76229),
        (10, 1, None),
        (10, 0.9, 0.96950),
        (10, 0.75, 0.86400),
        (30, 0.5, 0.97000),
    ],
)
def test_the_papers_model_gives_its_rates(kappa, share, rate, solver):
    loop, quadratic = model(kappa, share, form="paper")
    result = iqc.convergence_rate(loop, solver=solver)
    assert result.value == pytest.approx(rate, abs=1e-4)
    assert result.attained == pytest.approx(quadratic)


def test_the_papers_model_uses_nine_iqcs():
    assert len(iqc.analyze(model(2, form="paper")[0]).certificate.weights) == 9


def test_the_papers_tenth_iqc_is_false():
    """It is off-by-one on the difference of two evaluations of one gradient."""
    block = iqc.Gradient(0, 1)

    def total(multiplier, v, w):
        bound, found = multiplier.bind(block, True, rate=1), 0.0
        psi, state = bound.psi, np.zeros(bound.psi.nstates)
        for signals in np.c_[v, w]:
            z, state = psi.C @ state + psi.D @ signals, psi.A @ state + psi.B @ signals
            found += z @ bound.middle() @ z
        return found

    v = np.array([-10.0, 0, 1, 1, 1, 1])
    w = np.maximum(v, 0) / 2
    assert total(iqc.OffByOne(), v, w) >= 0
    assert total(iqc.Sector(), np.diff(v), np.diff(w)) >= 0
    assert total(iqc.OffByOne(), np.diff(v), np.diff(w)) == pytest.approx(-4.75)


@pytest.mark.parametrize("kappa", [1, 2, 10, 100, 1000, 1e4])
@pytest.mark.parametrize(("share", "split"), [(1, 0.5), (0.5, 0.5), (1, 0.15), (0.9, 0.8)])
def test_the_compact_model_meets_the_quadratic_rate_at_these_points(kappa, share, split):
    loop, quadratic = model(kappa, share, split)
    assert 0 <= iqc.convergence_rate(loop).value - quadratic <= 1e-5


def test_cvxopt_agrees_on_the_compact_model():
    loop, quadratic = model(100)
    assert 0 <= iqc.convergence_rate(loop, solver="cvxopt").value - quadratic <= 1e-4


# The box [-1, 1]⁴, with f in S(1, 2) and φ = Σ x²/2 + log cosh(x - 0.3) in S(1, 2).
ROTATION = np.linalg.qr(np.random.default_rng(1).standard_normal((4, 4)))[0]
STEP = 0.7


def gradient(x):
    error = x - [3.0, -2.5, 0.2, -0.1]
    return error + ROTATION.T @ np.tanh(ROTATION @ error)


def dual(x):
    return x + np.tanh(x - 0.3)


def primal(z):
    x = z / 2
    for _ in range(40):  # a contraction, by a factor of 3
        x = x - (dual(x) - z) / 1.5
    return x


@pytest.fixture(scope="module")
def run():
    """Return x, z, ∇f(x) and the normal vector along the real method, less their limits."""
    x, normal, rows = np.array([-0.9, 0.9, 0.8, -0.7]), np.zeros(4), []
    for _ in range(100):
        rows.append([x, dual(x), gradient(x), normal])
        free = dual(x) - STEP * gradient(x)
        x = np.clip(primal(free), -1, 1)  # the Bregman projection, since φ is separable
        normal = free - dual(x)
    active = np.abs(normal) > 0.1
    assert active.tolist() == [True, True, False, False]
    assert normal == pytest.approx(-STEP * gradient(x), abs=1e-12)
    return (np.array(rows[:25]) - rows[-1]).transpose(1, 0, 2)


@pytest.mark.parametrize("form", ["compact", "paper"])
def test_the_real_method_on_a_box_matches_the_model_and_obeys_the_rate(run, form):
    x, z, g, t = run
    loop = projected_mirror_descent((1, 2), (1, 2), STEP, form=form)
    if form == "compact":
        state, v, w = z + t, [x[:-1], z[:-1], x[:-1]], [g[:-1], x[:-1], t[:-1]]
    else:
        state, v, w = z, [x[:-1], z[:-1], z[1:], x[1:]], [g[:-1], x[:-1], x[1:], t[1:]]
    A, B, C, D = loop.matrices(False)
    modelled = np.tensordot(np.block([[A, B], [C, D]]), [state[:-1], *w], 1)
    assert modelled == pytest.approx(np.array([state[1:], *v]), abs=1e-12)

    # Each block's signals lie in its class, so the run is a trajectory of the loop.
    blocks = [block for block in loop.blocks for _ in range(block.shape[0])]
    for block, into, out in zip(blocks, v, w, strict=True):
        assert ((out - block.mu * into) * (into - out / block.L)).sum(axis=1).min() > -1e-12

    rate, errors = iqc.convergence_rate(loop).value, np.linalg.norm(state, axis=1)
    assert rate < 0.66
    assert (errors <= errors[0] * rate ** np.arange(len(errors))).all()


def test_an_unknown_form_is_named():
    with pytest.raises(ValueError, match="form must be"):
        projected_mirror_descent((1, 2), (1, 2), form="tight")
