"""Bad input gets a ValueError or TypeError that names the cause."""

import math

import control as ct
import numpy as np
import pytest

import iqcctrl as iqc
from iqcctrl import Loop, Popov, Sector, ZamesFalb, analyze, lure, plants

s, nan, inf = ct.tf("s"), math.nan, math.inf
G, Gd, slope = 1 / (s + 1), ct.tf(1, [1, 0.5], True), iqc.SlopeRestricted(0, 1)
loop, sampled = lure(G, slope), lure(Gd, slope)
named = ct.ss(-1, [[1, 1]], [[1], [1]], 0, inputs=["w", "d"], outputs=["v", "z"])

CASES = [
    (lambda: lure(ct.ss(nan, 1, 1, 0), slope), "plant A contains NaN"),
    (lambda: lure(ct.tf([inf], [1, 1]), slope), "numerator contains NaN or inf"),
    (lambda: lure((-1, 1j, 1, 0), slope), "plant B has complex"),
    (lambda: lure(s + 1, slope), "improper"),
    (lambda: lure(ct.frd(G, [1, 2]), slope), "frequency response"),
    (lambda: lure("G", slope), "plant must be a linear system"),
    (lambda: lure(([[1, 2]], 1, 1, 0), slope), "sizes of plant's matrices"),
    (lambda: lure([[0.1], [1], [1], [0]], slope), "ambiguous"),
    (lambda: lure(ct.ss(-1, 1, 1, 0, None), slope), "unspecified timebase"),
    (lambda: lure(G, slope, dt=0.1), "mixed timebases"),
    (lambda: lure(G, [slope, slope]), "need 2 plant inputs"),
    (lambda: lure(G, np.tanh), "blocks must be a block"),
    (lambda: Loop(named, slope, inputs="u"), r"no signal 'u'; choose from \['w', 'd'\]"),
    (lambda: Loop(named, slope, outputs=5), "outputs: the plant has no signal 5"),
    (lambda: Loop(named, [slope] * 2, inputs=["w", "w"]), "2 different signals"),
    (lambda: iqc.SectorBounded(2, 1), "lower .* exceeds upper"),
    (lambda: iqc.SectorBounded(nan, 1), "lower must be finite"),
    (lambda: iqc.SlopeRestricted(0, "1"), "upper must be a real number"),
    (lambda: iqc.SlopeRestricted(0, 1, size=0), "size must be"),
    (lambda: iqc.Gradient(2, 1), "mu .* exceeds L"),
    (lambda: iqc.RealParameter(0, inf), "upper must be finite"),
    (lambda: iqc.RealParameter(0, 1, max_rate=-1), "max_rate must be zero or positive"),
    (lambda: iqc.LTIDynamics(1, shape=2), "shape must be a pair"),
    (lambda: iqc.NormBounded(-1), "bound must be"),
    (lambda: iqc.Delay(-1), "max_delay must be zero or positive"),
    (lambda: lure(Gd, iqc.Delay(1.5)), "whole number of samples.*use 1 or 2"),
    (lambda: iqc.Polytopic([[[1]], [[1, 2]]]), r"same shape, got shapes \[\(1, 1\), \(1, 2\)\]"),
    (lambda: iqc.Polytopic([]), "vertices must be one or more"),
    (lambda: plants.mirror_descent((2, 1), (1, 1)), "mu of f .* exceeds"),
    (lambda: plants.mirror_descent((1, 2), (1, 2), step=0), "step must be positive"),
    (lambda: plants.mirror_descent((1, 2)), "exactly one of phi"),
    (lambda: plants.nesterov(10), "f must be a pair"),
    (lambda: plants.projected_mirror_descent((1, 2), (1, 2), form="x"), "form must be"),
    (lambda: analyze(G), "loop must be a Loop"),
    (lambda: analyze(loop, Sector), "multipliers must be a multiplier"),
    (lambda: analyze(loop, [Sector(), Popov()]), "one entry per block"),
    (lambda: analyze(lure(G, iqc.SectorBounded(0, 1)), ZamesFalb()), "sector bound is not enough"),
    (lambda: analyze(lure(G, iqc.SectorBounded(0, 1, time_varying=True)), Popov()), "time-varying"),
    (lambda: analyze(sampled, Sector() + Popov()), "needs continuous time"),
    (lambda: analyze(loop, iqc.OffByOne()), "needs discrete time"),
    (lambda: analyze(sampled, ZamesFalb(poles=[1])), "poles apply in continuous time"),
    (lambda: analyze(lure(G, iqc.LTIDynamics(1)), iqc.DynamicScaling(poles=[1])), "must be stable"),
    (lambda: analyze(lure(G, iqc.NormBounded(1)), iqc.DynamicScaling()), "needs an LTIDynamics"),
    (lambda: analyze(lure(G, iqc.Block((1, 1)))), "give your own"),
    (lambda: analyze(loop, iqc.IQCMultiplier(np.eye(3), np.eye(3))), "psi has 3 inputs"),
    (lambda: analyze(loop, iqc.IQCMultiplier((0, [[1, 1]], 1, 0, True), [[1]])), "mixed timebases"),
    (lambda: iqc.IQCMultiplier(np.eye(2), [[0, 1], [0, 0]]), "M must be symmetric"),
    (lambda: iqc.IQCMultiplier(np.eye(2), np.eye(3)), "M must be a 2 x 2"),
    (lambda: iqc.IQCMultiplier((1, [[1, 1]], 1, 0), [[1]]), "psi must be stable"),
    (lambda: iqc.OffByOne().bind(slope, True, rate=2), "rate must lie"),
    (lambda: ZamesFalb(-1), "order must be"),
    (lambda: ZamesFalb(poles=[0]), "poles must be"),
    (lambda: analyze(loop, solver="nope"), "'nope' is unknown; choose from .*cvxopt"),
    (lambda: analyze(loop, solver="smcp"), "'smcp' is not installed"),
    (lambda: analyze(loop, method="fast"), "method must be one of"),
    (lambda: analyze(loop, rate=-1), "rate must be"),
    (lambda: analyze(sampled, rate=1.5), "rate must lie"),
    (lambda: iqc.stability_margin(loop, tol=0), "tol must be positive"),
    (lambda: iqc.stability_margin(Loop(G, [])), "no blocks"),
    (lambda: iqc.convergence_rate(lure(1, slope)), "no states"),
    (lambda: iqc.l2_gain(loop), "no performance channels"),
    (lambda: loop.close([1, 2, 3]), "members"),
    (lambda: loop.close([Gd]), "mixed timebases"),
    (lambda: loop.close([lambda v: [v, v]]), r"members\[0\] must return 1"),
    (lambda: analyze(lure(1 / s, slope)).plot(), "no certificate"),
    (lambda: iqc.saturation(size=1.5), "size must be an integer, got 1.5"),
    (lambda: iqc.saturation(size=inf), "size must be an integer, got inf"),
    (lambda: iqc.saturation(size=nan), "size must be an integer, got nan"),
    (lambda: iqc.saturation(size=np.array([[True]])), "size must be an integer, got True"),
    (lambda: iqc.saturation(size=np.ones((1, 2))), "size must be an integer, got array"),
    (lambda: iqc.saturation(repeated=2), "repeated must be True or False"),
    (lambda: iqc.NormBounded(np.ma.masked_all((1, 1))), "bound must be a real number"),
    (lambda: iqc.NormBounded(1, shape=np.ones((2, 2))), r"shape must be a pair \(outputs"),
    (lambda: iqc.IQCMultiplier(np.eye(2), np.eye(2), hard="no"), "hard must be True or False"),
    (lambda: iqc.sweep(abs, [1], progress="no"), "progress must be True or False"),
    (lambda: Sector().bind(slope, "0"), "dt must be a real number"),
    (lambda: iqc.DynamicScaling(poles=-np.ones((3, 3))), "poles must be a list of 1 to 50"),
    (lambda: iqc.circle_response(G, np.eye(2)), "sector must be"),
    (lambda: iqc.circle_response(G, 1, omega=np.eye(2)), "omega must be a list"),
    (lambda: lure(G, iqc.Delay(2)).close([np.eye(1)]), r"members\[0\] is ambiguous"),
    (lambda: lure(Gd, iqc.Delay(2)).close(10**6), "1000000 states and the limit is 3000"),
    (lambda: lure(Gd, iqc.Delay(2)).close(1e300), "shorter delays or a longer sample time"),
    (lambda: Loop(named.sample(1), [iqc.Delay(2)] * 2).close([2000] * 2), "take 4000 states"),
]


@pytest.mark.parametrize(("call", "message"), CASES, ids=[message for _, message in CASES])
def test_error_names_the_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("response", [iqc.popov_response, iqc.circle_response])
def test_plots_refuse_a_large_plant_before_any_work(response, monkeypatch):
    monkeypatch.setattr("iqcctrl.plots._locus.prepare", None)
    plant = -np.eye(3001), np.ones((3001, 1)), np.ones((1, 3001)), 0
    with pytest.raises(ValueError, match="3001 states and the limit is 3000"):
        response(plant, 1)
