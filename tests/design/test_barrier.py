"""The barrier's gradient and Hessian, against differences of its value."""

import numpy as np
import pytest

import iqcctrl as iqc
from iqcctrl.design import dk_iteration
from iqcctrl.design.barrier import Barrier, BarrierPoint
from iqcctrl.design.slack import SampledPlant
from iqcctrl.lti.matrices import stacked, unstacked


def first_tuned_trial(objective, monkeypatch):
    def stop(self, trial):
        raise StopIteration(self._d_step(trial))

    monkeypatch.setattr(dk_iteration.DKIteration, "_tune", stop)
    k, error = iqc.parameter("k", 2, percent=30), iqc.element("e", iqc.LTIDynamics(0.2))
    G = iqc.tf(1, [1, 0.6, k]) * (1 + error)
    plant = iqc.matrix([[1], [0], [1]]) * iqc.matrix([[1, -G]]) + np.array(
        [[0, 0], [0, 0.1], [0, 0]]
    )
    with pytest.raises(StopIteration) as stopped:
        iqc.synthesize(plant, 1, 1, objective=objective)
    return stopped.value.value


@pytest.mark.parametrize("objective", ["gain", "margin"])
def test_derivatives_match_central_differences(objective, monkeypatch):
    trial = first_tuned_trial(objective, monkeypatch)
    samples = SampledPlant(trial.plant, trial.scalings, np.geomspace(0.05, 20, 9))
    weights, whole = trial.scalings.weights, stacked(trial.controller)
    barrier, tuned = Barrier(samples, weights, 5.0), tuple(np.indices(whole.shape).reshape(2, -1))

    def point(x):
        """The value is left out, since `Barrier.at` would choose the margin itself."""
        w, margin = x[: len(weights)], np.exp(x[len(weights)])
        K = unstacked(x[len(weights) + 1 :].reshape(whole.shape), trial.order)
        return BarrierPoint(w, K, margin, np.linalg.cholesky(samples.slack(w, K)(margin)), 0.0)

    def value(x):
        at = point(x)
        cones = sum(np.linalg.slogdet(c.at(at.weights[own]))[1].sum() for c, own in barrier._cones)
        slack = np.linalg.slogdet(at.roots @ at.roots.conj().mT)[1].sum()
        penalty = at.weights @ barrier._penalty @ at.weights / 2
        return penalty - barrier._cone_factor * cones - slack - 5.0 * 9 * np.log(at.margin)

    x = np.r_[weights, np.log(0.7 * trial.margin), whole.ravel()]
    gradient, convex, rest = barrier.derivatives(point(x), tuned)
    unit = 1 / np.sqrt(np.diag(convex) + 1e-12)
    for direction in np.random.default_rng(0).standard_normal((5, len(x))) * unit:
        ahead, behind = x + 1e-5 * direction, x - 1e-5 * direction
        slope = (value(ahead) - value(behind)) / 2e-5
        assert gradient @ direction == pytest.approx(slope, rel=1e-4, abs=1e-4)
        change = np.subtract(*(barrier.derivatives(point(y), tuned)[0] for y in (ahead, behind)))
        assert unit * ((convex + rest) @ direction) == pytest.approx(unit * change / 2e-5, abs=1e-3)
