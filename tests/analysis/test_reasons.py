"""Advice leads somewhere, and a printout says only what was used."""

import control as ct
import pytest

import iqcctrl as iqc

s = ct.tf("s")
G = ct.tf([1, -0.2, -0.1], [1, 2, 1, 1])


def test_higher_order_is_suggested_only_where_there_is_one():
    reason = iqc.analyze(iqc.lure(G, iqc.SectorBounded(0, 3))).reason
    assert "SlopeRestricted" in reason and "order" not in reason
    reason = iqc.analyze(iqc.lure(G, iqc.SlopeRestricted(0, 3)), iqc.ZamesFalb(0)).reason
    assert "higher order for ZamesFalb" in reason and "multipliers=None" in reason


@pytest.mark.parametrize("blocks", [[], iqc.saturation()])
def test_hidden_mode_names_minreal(blocks):
    assert "ct.minreal" in iqc.analyze(iqc.lure((s - 1) / (s - 1) / (s + 2), blocks)).reason
    assert "minreal" not in iqc.analyze(iqc.lure(1 / (s - 1), blocks)).reason


def test_refused_rate_names_the_block_that_has_one():
    with pytest.raises(ValueError, match=r"SectorBounded\(.*time_varying=True"):
        iqc.convergence_rate(iqc.Loop(1 / (s + 2), iqc.NormBounded(1)))


def test_sampled_delay_prints_in_samples_and_seconds():
    result = iqc.analyze(iqc.lure(ct.tf(0.7, [1, -1], 0.05), iqc.Delay(2)))
    assert "2 samples (0.1 s)" in str(result)


def test_multiplier_that_was_left_out_is_not_listed():
    loop = iqc.lure((s + 3) / (s + 1), iqc.SectorBounded(0, 1))
    result = iqc.analyze(loop, iqc.Sector() + iqc.Popov())
    assert result.multipliers == (iqc.Sector(),) and "Popov" not in str(result.certificate)
    assert "Popov() was left out" in result.notes[0] and result.certificate.verify(exact=True)


def test_plant_with_no_states_is_called_a_static_gain():
    assert "static gain" in str(iqc.l2_gain(iqc.Loop(2, [])))
