"""No claim just past the true boundary is certified. The campaign runs many more of them."""

import pytest

import iqcctrl as iqc
from campaigns import boundaries as campaign
from iqcctrl.multipliers import Builder

#: One loop of every family, twice over.
SEEDS = range(2 * len(campaign.FAMILIES))


def seeds_of(block, truth, count):
    families = [family[:2] for family in campaign.FAMILIES]
    return range(families.index((block, truth)), count * len(families), len(families))


def test_no_false_claim_is_certified_and_true_ones_nearby_often_are():
    outcomes = [campaign.run(seed) for seed in SEEDS]
    report = campaign.summary(outcomes)
    assert not any(outcome.certified or outcome.error for outcome in outcomes), report
    assert sum(outcome.mirror for outcome in outcomes) >= 0.3 * len(outcomes), report
    assert sum(outcome.inside for outcome in outcomes) >= 0.6 * len(outcomes), report
    seen = {name: {outcome.labels[name] for outcome in outcomes} for name in outcomes[0].labels}
    assert seen["claim"] == {"stability", "rate", "margin", "gain"}
    assert all(len(seen[name]) == 2 for name in ("time", "feedthrough", "method", "solver"))


def test_it_catches_a_sector_that_is_half_a_percent_too_narrow(monkeypatch, capsys):
    sound = Builder.sector_signals

    def narrow(builder):
        u, r = sound(builder)
        return u, r - u / 200

    monkeypatch.setattr(Builder, "sector_signals", narrow)
    seed = seeds_of("SlopeRestricted", "periodic_orbit", 1)[0]
    assert campaign.main(["--first", str(seed), "--count", "1", "--workers", "1"]) == 1
    assert f"seed {seed}: FALSE CERTIFICATE (prover" in capsys.readouterr().out


def test_it_catches_a_dynamic_scaling_on_a_switching_parameter(monkeypatch):
    """No linear witness shows this fault, so the public question is fooled as well."""
    sound = iqc.RealParameter.__init__
    monkeypatch.setattr(
        iqc.RealParameter, "__init__", lambda self, lower, upper, **_: sound(self, lower, upper)
    )
    outcomes = map(campaign.run, seeds_of("RealParameter", "switching", 6))
    assert any({"prover", "question"} <= set(outcome.certified) for outcome in outcomes)


def test_command_succeeds_on_sound_code_and_refuses_an_empty_run(capsys):
    assert campaign.main(["--count", "1", "--workers", "1"]) == 0
    assert "block: SectorBounded" in capsys.readouterr().out
    with pytest.raises(SystemExit, match="2"):
        campaign.main(["--count", "0"])


def test_boundaries_from_counterexamples_bite():
    seeds = [*seeds_of("Gradient", "found_orbit", 2), *seeds_of("Polytopic", "found_switching", 2)]
    outcomes = list(map(campaign.run, seeds))
    assert all(o.inside and not o.certified for o in outcomes), campaign.summary(outcomes)
