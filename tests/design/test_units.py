"""A design does not depend on the units in which its problem is typed."""

import control as ct
import numpy as np
import pytest

import iqcctrl as iqc
from campaigns import units as campaign_units
from iqcctrl.design.open_loop import spectral_zeros
from iqcctrl.solvers.equilibration import natural_units

s = ct.tf("s")


def mixed_sensitivity(plant, on_error, on_control):
    parts = [
        iqc.ss(plant, inputs="u", outputs="y"),
        ct.ss(on_error, inputs="e", outputs="tracking"),
        ct.ss(on_control, inputs="u", outputs="effort"),
        ct.summing_junction(["r", "-y"], "e"),
    ]
    return iqc.interconnect(parts, inputs=["r", "u"], outputs=["tracking", "effort", "e"])


def test_the_unit_of_a_stiffness_does_not_matter():
    def design(unit):
        stiffness = unit * iqc.parameter("k", 8e4 / unit, percent=25)
        plant = 8e4 / (2 * s**2 + 150 * s + stiffness)
        problem = mixed_sensitivity(plant, (s / 2 + 30) / (s + 0.05), ct.tf(0.2, 1))
        return iqc.synthesize(problem, 1, 1)

    newtons, kilonewtons = design(1), design(1000)
    assert newtons.value == pytest.approx(kilonewtons.value, rel=0.01)
    assert 0.5 < newtons.value < 1


def test_the_unit_of_time_does_not_matter():
    def design(second):
        p, resonance = s * second, 2 * np.pi * 6000
        arm = 2e9 / (p**2 + 400 * p + 400**2) + 2e9 / (p**2 + 0.05 * resonance * p + resonance**2)
        weights = (p / 2 + 1000) / (p + 10), 200 * (p + 1000) / (p + 2e5)
        return iqc.synthesize(mixed_sensitivity(arm, *weights), 1, 1)

    assert design(1).value == pytest.approx(design(1000).value, rel=0.01)


@pytest.mark.filterwarnings("ignore:connect.. is deprecated")
def test_an_integrator_under_a_slow_weight_gets_nearly_the_optimal_gain():
    """With the integrator moved slightly to the left, the Riccati equations give the optimum."""
    weights = (s / 2 + 10) / (s + 1e-7), ct.tf(1, 1)
    slower = (s / 2 + 10) / (s + 1e-4), weights[1]
    optimum = ct.hinfsyn(ct.augw(8 / ((s + 1e-4) * (s + 0.2)), *slower), 1, 1)[2]
    design = iqc.synthesize(ct.augw(8 / (s * (s + 0.2)), *weights), 1, 1)
    assert design.value == pytest.approx(optimum, rel=0.02)


def test_natural_units_undo_any_change_of_units():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(5, 5)) * (rng.random((5, 5)) < 0.8)

    def normalised(matrix):
        system = matrix[:3, :3], matrix[:3, 3:], matrix[3:, :3], matrix[3:, 3:]
        x, y, u, frequency = natural_units(system, np.arange(2), 2 + np.arange(2), False)
        return matrix * np.r_[x, u] / np.r_[x * frequency, y][:, None]

    x, y, u, (frequency,) = (10 ** rng.uniform(-6, 6, size) for size in (3, 2, 2, 1))
    changed = matrix * np.r_[x, u] / np.r_[x * frequency, y][:, None]
    np.testing.assert_allclose(normalised(changed), normalised(matrix), rtol=1e-5)


def test_spectral_zeros_of_a_system_with_many_more_channels_than_states():
    """Only the first channel has dynamics, (s + 3)/(s + 1), so G~G vanishes at ±3."""
    first = np.eye(8)[:1]
    zeros = spectral_zeros((-np.eye(1), first, 2 * first.T, np.eye(8)))
    np.testing.assert_allclose(np.sort(zeros.real), [-3, 3])


@pytest.mark.parametrize(
    ("seed", "question"),
    [(0, "margin"), (0, "rate"), (2, "gain"), (3, "synthesize"), (4, "margin")],
)
def test_a_sample_of_the_campaign(seed, question):
    drawn, others = campaign_units.compare(seed, question)
    allowed = campaign_units.DESIGN if question == "synthesize" else campaign_units.BOUND
    assert drawn[0] == "certified"
    assert max(campaign_units.moved(drawn, other) for other in others) <= allowed
