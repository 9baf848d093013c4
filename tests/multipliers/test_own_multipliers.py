"""The user's own multipliers: what they prove, and where they must not be believed."""

import control as ct
import numpy as np
import pytest
from references import DISCRETE, survives_saving

import iqcctrl as iqc

s, z = ct.tf("s"), ct.tf("z")
PRODUCT = np.array([[0, 1], [1, 0]])


def sector(lower, upper, **options):
    return iqc.IQCMultiplier([[-lower, 1], [upper, -1]], PRODUCT, **options)


class SmallGainPerChannel(iqc.IQCMultiplier):
    """vᵀXv - wᵀXw >= 0 for any X >= 0: true of one repeated scalar gain in [-1, 1]."""

    basis = [np.diag([1, 0]), np.diag([0, 1]), PRODUCT]

    def __init__(self):
        super().__init__(np.eye(4), [np.kron(np.diag([1, -1]), X) for X in self.basis])

    def cone(self):
        return [self.basis]


@pytest.mark.parametrize("block", [iqc.Block((1, 1)), iqc.SlopeRestricted(0, 1)])
def test_own_off_by_one_matches_the_built_in_and_grows_with_the_block(block, tmp_path):
    psi = ct.ss(0, [[1, -1]], [[0], [0], [1]], [[0, 1], [1, -1], [0, 0]], True)  # w, r, r delayed
    matrices = [[[0, 1, -h], [1, 0, 0], [-h, 0, 0]] for h in (0, 1)]
    result = iqc.stability_margin(
        iqc.lure(DISCRETE[0].plant, block), iqc.IQCMultiplier(psi, matrices)
    )
    built_in = iqc.stability_margin(DISCRETE[0].loop(), iqc.Sector() + iqc.OffByOne())
    assert result.value == pytest.approx(built_in.value, rel=2e-4)
    assert result.certificate.assumptions and survives_saving(result, tmp_path)
    assert iqc.load_certificate(tmp_path / "proof.json").assumptions


def test_subclass_states_an_lmi_cone(tmp_path):
    nilpotent = ct.ss(-np.eye(2), np.eye(2), [[5.5, -5], [5, -4.5]], 0)  # both eigenvalues 1/2
    result = iqc.stability_margin(iqc.Loop(nilpotent, iqc.Block((2, 2))), SmallGainPerChannel())
    assert 1.99 < result.value < 2
    assert survives_saving(result, tmp_path)


def test_sector_that_excludes_zero_needs_the_right_encirclement():
    """Both plants avoid the disk of the sector [2, 3]; only the first encircles it as it must."""
    assert iqc.analyze(iqc.lure(1 / (s - 1), iqc.Block((1, 1))), sector(2, 3))
    assert not iqc.analyze(iqc.lure(-1 / (s + 1), iqc.Block((1, 1))), sector(2, 3))


def test_dynamic_multiplier_away_from_zero_needs_a_nominal_gain():
    psi = ct.ss((s + 2) / (s + 1)) * np.eye(2) * ct.ss([], [], [], [[-2, 1], [3, -1]])
    multiplier = iqc.IQCMultiplier(psi, PRODUCT)
    assert not iqc.analyze(iqc.lure(-1 / (s + 1), iqc.Block((1, 1))), multiplier)
    assert iqc.analyze(iqc.lure(1 / (s - 1), iqc.Block((1, 1), gain=2.5)), multiplier)


@pytest.mark.parametrize("units", [1, 1e-7])
def test_channel_that_is_not_concave_is_caught_in_any_units(units):
    """Δ₂ = 1 + 2(s - 1)/(s + 1) meets this IQC and destabilises the loop."""
    psi = [[1, 0, 0, 0], [0, 0, 1, 0], [0, -units, 0, units], [0, units, 0, 0]]
    plant = ct.ss(-1, [[0.1, 0]], [[1], [0]], [[0, 0], [0, 1]])
    multiplier = iqc.IQCMultiplier(psi, np.diag([1, -1, 1, -1]))
    assert not iqc.analyze(iqc.Loop(plant, iqc.Block((2, 2))), multiplier)


def test_rate_needs_the_users_word_unless_the_block_is_memoryless():
    plant = 1 / (s + 1)
    with pytest.raises(ValueError, match="rate="):
        iqc.convergence_rate(iqc.lure(plant, iqc.Block((1, 1))), sector(0, 1))
    stated = iqc.convergence_rate(iqc.lure(plant, iqc.Block((1, 1))), sector(0, 1, rate=0.5))
    assert stated.value == pytest.approx(0.5, rel=2e-6) and stated.attained is None
    pointwise = iqc.convergence_rate(iqc.lure(plant, iqc.SectorBounded(0, 1)), sector(0, 1))
    assert pointwise.value == pytest.approx(1, rel=2e-6)


def test_multiplier_that_a_member_violates_is_refused():
    with pytest.raises(ValueError, match="violates it"):
        iqc.analyze(iqc.lure(1 / (s + 1), iqc.SectorBounded(0, 5)), sector(0, 1))


def test_pi_matches_its_formula():
    omega = np.array([0.3, 2.0])
    own = iqc.IQCMultiplier(ct.append(ct.ss(1 / (s + 1)), ct.ss([], [], [], 1)), np.diag([1, -1]))
    assert own.pi(omega)[:, 0, 0] == pytest.approx(1 / (1 + omega**2))
    block = iqc.SlopeRestricted(0, 1)
    assert iqc.Popov().bind(block).pi(omega)[:, 1, 0] == pytest.approx(0.5j * omega)
    off_by_one = iqc.OffByOne().bind(block, dt=True)
    assert off_by_one.pi(omega)[:, 1, 0] == pytest.approx((1 - np.exp(-1j * omega)) / 2)
    assert off_by_one.psi.nstates == 1 and off_by_one.psi.input_labels == ["v[0]", "w[0]"]


def test_certificate_parts_satisfy_the_frequency_domain_inequality():
    row = DISCRETE[1]
    certificate = iqc.analyze(iqc.lure(0.7 * row.plant, row.loop().blocks)).certificate
    omega = np.linspace(0, np.pi, 500)
    graph = np.stack([-0.7 * row.plant(np.exp(1j * omega)), 0 * omega + 1], axis=1)
    pi = sum(bound.pi(omega) for bound in certificate.multipliers)
    assert np.einsum("fi,fij,fj->f", graph.conj(), pi, graph).real.max() < 0
    assert certificate.M.shape == (certificate.psi.noutputs,) * 2
    assert len(certificate.P) == 4 + certificate.psi.nstates
