"""A claim that is defined outside the package gets a checked result and a witness."""

from dataclasses import dataclass, replace

import control as ct
import numpy as np
import pytest

import iqcctrl as iqc
from iqcctrl.analysis import ask
from iqcctrl.claims import Claim, Gain


@dataclass(frozen=True)
class SlowGain(Claim):
    """The gain from d to z through the low-pass corner / (s + corner)."""

    corner: float = 1.0
    kind, name = "slow gain", "low-pass gain"

    def supply(self, supply):
        corner, weight = supply.number(self.corner), supply.positive_weight()
        slow, allowed = supply.lag(supply.z, -corner, corner), supply.d * supply.number(self.value)
        supply.add(weight, slow, slow)
        supply.add(weight, allowed, allowed, -1)

    def score(self, responses, frequencies):
        return np.linalg.norm(responses, 2, axis=(1, 2)) / np.hypot(1, frequencies / self.corner)


@dataclass(frozen=True)
class Overshoot(Claim):
    """|z| <= value while |d| <= 1: V stays below weight · value², and above weight · |z|²."""

    decay: float = 1.0
    kind, name, theorems, rated = "overshoot", "peak", ("dissipativity",), True
    rate = property(lambda self: self.decay)

    def supply(self, supply):
        weight, allowed = supply.positive_weight(), supply.d * supply.number(self.value)
        supply.add(weight, allowed * supply.number(2 * self.decay), allowed, -1)
        with supply.below_storage():
            supply.add(weight, supply.z, supply.z)

    def score(self, responses, frequencies):
        return np.linalg.norm(responses, 2, axis=(1, 2))

    def variant(self, share, survey):
        return replace(self, decay=share * survey.slowest().value)


#: dx/dt = (δ - 2) x + d and z = x, with |δ| <= 1.
LAG = iqc.Loop(ct.ss(-2, [[1, 1]], [[1], [1]], 0), iqc.RealParameter(-1, 1))


@pytest.mark.parametrize("method", ["lmi", "frequency"])
def test_weighted_gain_is_proved_attained_and_saved(method, tmp_path):
    plant = ct.ss([[0, 1], [-4, -0.5]], [[0, 0], [-1, 1]], [[0, 1], [1, 0]], 0)
    loop = iqc.Loop(plant, iqc.RealParameter(-0.2, 0.2))
    result = ask(loop, SlowGain(corner=0.5), method=method)
    truth = ct.linfnorm(ct.tf(0.5, [1, 0.5]) * ct.tf(1, [1, 0.3, 4]))[0]
    assert truth <= result.value <= 1.0002 * truth and "low-pass gain at most" in str(result)
    assert result.attained == pytest.approx(truth, rel=1e-6) and result.witness == (-0.2,)
    result.certificate.save(tmp_path / "proof.json")
    loaded = iqc.load_certificate(tmp_path / "proof.json")
    assert loaded.claim == SlowGain(result.value, 0.5) and loaded.verify(exact=True)
    assert "your own SlowGain" in loaded.assumptions[0]
    assert not replace(loaded, claim=SlowGain(0.999 * truth, 0.5)).verify()
    assert "attains low-pass gain" in ask(loop, SlowGain(0.9 * truth, 0.5)).reason


def test_claim_with_a_further_inequality_and_a_free_scalar():
    result = ask(LAG, Overshoot(), iqc.Sector())
    proof = result.certificate
    assert 1 <= result.value <= 1.001 and proof.claim.decay == pytest.approx(0.5, abs=0.02)
    assert proof.theorem == "dissipativity" and proof.verify(exact=True)
    assert "cannot prove" in replace(proof, theorem="homotopy").flaw()
    louder = iqc.Loop(ct.ss(-2, [[1, 1]], [[1], [1.01]], 0), LAG.blocks)
    assert "does not bound" in replace(proof, loop=louder).flaw()


def test_subclass_cannot_be_saved_as_the_claim_that_it_changes(tmp_path):
    class Mine(Gain):
        pass

    with pytest.raises(ValueError, match="kind of its own"):
        ask(LAG, Mine(2.0)).certificate.save(tmp_path / "proof.json")


def test_a_method_answers_to_its_released_and_its_current_name():
    @dataclass(frozen=True)
    class Released(Gain):
        def worst(self, survey):
            return survey, "mine"

    assert Released().worst_member(1) == Released().worst(survey=1) == (1, "mine")
