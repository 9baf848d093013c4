"""Plots show the right numbers, claim only what is proved, and keep to python-control's manner."""

import math

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest

import iqcctrl as iqc

G = ct.tf([1, -0.2, -0.1], [1, 2, 1, 1])
LIGHT = ct.tf([1, 0, 0], [1, 0.0003, 10, 0.0021, 9])
INTEGRATOR = ct.tf(1, [1, 3, 2, 0])
UNSTABLE = ct.tf(1, [1, 1, -2])
SAMPLED = ct.tf([0.1, 0], [1, -1.8, 0.81], 0.1)


@pytest.fixture(autouse=True)
def no_trace_left():
    plt.close(plt.figure())  # settles the backend
    before = dict(plt.rcParams)
    yield
    plt.close("all")
    assert dict(plt.rcParams) == before


def clearance(response):
    """Return the least distance from the locus to the line, relative to its intercept."""
    return (1 + response.slope * (response.x - response.q * response.y)).min()


# The slopes come from a dense frequency grid.
@pytest.mark.parametrize(
    ("plant", "slope"),
    [(G, 1.76369), (LIGHT, 0.00183373), (ct.tf([1, 0, 0], [1, 2, 2, 1]), 8.89897)],
)
def test_the_popov_line_touches_the_locus_and_is_proved(plant, slope):
    response = iqc.popov_response(plant)
    assert response.slope == pytest.approx(slope, rel=1e-3)
    assert response.result.certificate.verify(exact=True)
    assert 0 < clearance(response) < 1e-2
    values = plant(1j * response.omega)
    assert response.x == pytest.approx(values.real, rel=1e-6, abs=1e-9)
    assert response.y == pytest.approx(response.omega * values.imag, rel=1e-6, abs=1e-9)
    assert not plt.get_fignums()


def test_a_grid_that_misses_the_resonance_does_not_change_the_slope():
    response = iqc.popov_response(LIGHT, omega=[0.1, 10])
    assert response.omega.tolist() == [0.1, 10]
    assert response.slope == pytest.approx(0.00183373, rel=1e-3)


def test_the_grid_resolves_light_damping():
    response = iqc.circle_response(LIGHT, 1).response
    assert np.abs(np.diff(response)).max() < 0.06 * np.abs(response).max()


def test_a_discrete_plant_gets_the_tsypkin_locus():
    response = iqc.popov_response(SAMPLED)
    z = np.exp(0.1j * response.omega)
    assert response.y == pytest.approx(((1 / z - 1) * SAMPLED(z)).real, abs=1e-9)
    assert response.omega[-1] == pytest.approx(10 * math.pi)
    best = max(-1 / (response.x - q * response.y).min() for q in np.linspace(0, 10, 2001))
    assert response.slope == pytest.approx(best, rel=2e-3)
    assert clearance(response) > 0
    assert "monotone" in response.notes[0]
    assert "monotone" in response.plot().axes[0, 0].get_title()


@pytest.mark.parametrize(
    ("plant", "sector", "slope", "note"),
    [
        (G, iqc.SectorBounded(0, 1, time_varying=True), 1.24307, "time-varying"),
        (SAMPLED, iqc.SectorBounded(0, 1), 0.79339, "need not be monotone"),
        (G + 0.2, 1, 1 / (1 / 1.24307 - 0.2), "feedthrough"),
    ],
)
def test_the_line_is_vertical_where_tilting_it_is_no_theorem(plant, sector, slope, note):
    response = iqc.popov_response(plant, sector)
    assert response.q == 0 and response.slope == pytest.approx(slope, rel=1e-3)
    assert note in response.notes[0]


@pytest.mark.parametrize(
    ("plant", "sector", "certified"),
    [
        (G, 1.7, True),
        (G, iqc.SlopeRestricted(0, 1.8), False),
        (G, (-0.3, 1), True),
        (G, (0, math.inf), False),
        (INTEGRATOR, (0.5, 5.9), True),
        (UNSTABLE, (3, math.inf), True),
        (ct.tf(1, [1, 1, 1]), math.inf, True),
    ],
)
def test_the_plant_is_shifted_by_the_lower_bound(plant, sector, certified):
    response = iqc.popov_response(plant, sector)
    assert response.certified == certified
    shifted = ct.feedback(plant, response.sector[0])(1j * response.omega)
    assert response.x == pytest.approx(shifted.real, abs=1e-9)
    assert (response.x - response.q * response.y + 1 / response.slope).min() > -1e-12
    assert len(response.plot().lines[0, 0]) == 3


def test_an_integrator_is_proved_from_just_above_zero():
    response = iqc.popov_response(INTEGRATOR, 5)
    assert 0 < response.proved[0] < 1e-4 and response.proved[1] == pytest.approx(6, rel=1e-3)
    assert not response.certified and "starts at" in response.notes[0]


def test_an_unstable_plant_gets_a_locus_but_no_line():
    response = iqc.popov_response(UNSTABLE)
    assert response.slope is None and not response.certified
    assert "lower bound" in response.notes[0]
    assert len(response.plot().lines[0, 0]) == 1


@pytest.mark.parametrize("draw", [iqc.popov_plot, iqc.circle_plot])
@pytest.mark.parametrize(
    "plant",
    [
        INTEGRATOR,
        ct.tf(1, [1, 0]),
        ct.tf([1, 1], [1, 5, 0, 0]),
        ct.tf([1, 0], [1, 1, 1, 1]),
        ct.tf(0.1, [1, -1.5, 0.5], True),
    ],
)
def test_poles_on_the_boundary_leave_the_axes_readable(draw, plant):
    plot = draw(plant, 2)
    ax, points = plot.axes[0, 0], plot.lines[0, 0][0].get_xydata()
    low, high = np.array([ax.get_xlim(), ax.get_ylim()]).T
    assert np.abs([low, high]).max() < 10 and low[0] < -0.5 < high[0]
    assert ((low < points) & (points < high)).all(axis=1).sum() > 20


@pytest.mark.parametrize(
    ("plant", "sector", "forbidden", "crossings", "certified"),
    [
        (G, 1.24, "left", (-math.inf, -1 / 1.24), True),
        (G, 1.25, "left", (-math.inf, -0.8), False),
        (G, (-0.5, 0), "right", (2, math.inf), True),
        (G, (-0.25, 0.5), "exterior", (-2, 4), True),
        (G, (-0.5, -0.25), "disk", (2, 4), True),
        (G, (1, 1), "disk", (-1, -1), True),
        (ct.tf(1, [1, 1]), math.inf, "left", (-math.inf, 0), True),
        (ct.tf(1, [1, -1]), (2, math.inf), "disk", (-0.5, 0), True),
        # The curve avoids this disk, but does not encircle it.
        (ct.tf(1, [1, -1]), (0.25, 0.5), "disk", (-4, -2), False),
        (SAMPLED, 0.79, "left", (-math.inf, -1 / 0.79), True),
    ],
)
def test_the_circle_criterion(plant, sector, forbidden, crossings, certified):
    response = iqc.circle_response(plant, sector)
    assert (response.forbidden, response.certified) == (forbidden, certified)
    assert response.crossings == pytest.approx(crossings)
    points = np.exp(1j * response.omega * plant.dt) if plant.dt else 1j * response.omega
    assert response.response == pytest.approx(plant(points))
    assert ("not proved" in response.plot().axes[0, 0].get_title()) != certified


def test_a_plant_may_be_arrays():
    assert iqc.popov_response((0.5, 1, 1, 0), dt=True).slope == pytest.approx(1.5, rel=1e-3)


@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
def test_the_critical_frequency_is_where_the_locus_touches_in_any_units(unit):
    plant = ct.ss(G)
    plant = ct.ss(plant.A * unit, plant.B * unit, plant.C / unit, 0)
    response = iqc.stability_margin(iqc.lure(plant, iqc.saturation()), iqc.Sector()).response()
    omega = np.linspace(0.1, 2, 20001)
    touches = omega[G(1j * omega).real.argmin()]
    assert response.critical_frequency / unit == pytest.approx(touches, rel=1e-3)
    assert 0 < response.critical_margin < 1e-3 and 0.9 < response.margin.max() <= 1


def test_phases_are_those_of_the_shifted_plant_and_the_multiplier():
    popov, omega = iqc.popov_response(G), np.linspace(0.01, 5, 300)
    response = popov.result.response(omega)
    plant = np.unwrap(np.angle(1 + popov.slope * G(1j * omega)))
    assert response.plant_phase == pytest.approx(np.degrees(plant))
    assert response.multiplier_phase == pytest.approx(np.degrees(np.arctan(popov.q * omega)))
    total = np.abs(response.plant_phase + response.multiplier_phase)
    assert response.phase_limited and 89 < total.max() < 90 < np.abs(response.plant_phase).max()


def test_with_no_blocks_the_critical_frequency_is_the_peak_of_the_gain():
    sampled = ct.c2d(ct.tf(1, [1, 0.1, 4]), 0.2)
    response = iqc.l2_gain(iqc.Loop(sampled, [])).response()
    assert response.critical_frequency == pytest.approx(ct.linfnorm(sampled)[1], rel=1e-3)


TWO = ct.ss(-2, [[1, 1]], [[1], [1]], 0)
FLOW = iqc.plants.mirror_descent((1, 10), (1, 3), continuous=True)
DRIFT = iqc.RealParameter(-0.2, 0.2, max_rate=0.1)


@pytest.mark.parametrize(
    ("question", "loop", "panels"),
    [
        (iqc.convergence_rate, iqc.plants.triple_momentum((1, 10)), 2),
        (iqc.convergence_rate, iqc.plants.projected_mirror_descent((1, 3), (1, 3)), 1),
        (iqc.convergence_rate, iqc.plants.mirror_descent((1, 3), (1, 1)), 2),
        (iqc.convergence_rate, FLOW, 1),
        (iqc.stability_margin, iqc.lure(INTEGRATOR, iqc.SectorBounded(1, 2)), 2),
        (iqc.l2_gain, iqc.Loop(TWO, iqc.SectorBounded(-1, 1)), 2),
        (iqc.l2_gain, iqc.Loop(TWO, iqc.SectorBounded(1, 1)), 1),
        (iqc.analyze, iqc.lure(ct.tf(2, [1, 1]), iqc.Delay(0.5)), 2),
        (iqc.analyze, iqc.lure(G, iqc.LTIDynamics(0.2)), 2),
        (iqc.analyze, iqc.lure(ct.tf(1, [1, 1, 1]), iqc.SectorBounded(0, math.inf)), 2),
        (iqc.analyze, iqc.lure(0.5, iqc.saturation()), 2),
        (iqc.analyze, iqc.Loop(TWO, iqc.NormBounded(0.5, shape=(2, 2))), 1),
        (iqc.analyze, iqc.Loop(G, []), 1),
        (lambda loop: iqc.analyze(loop, iqc.ParameterScaling(1)), iqc.Loop(G, DRIFT), 2),
    ],
)
def test_every_kind_of_certificate_plots(question, loop, panels):
    result = question(loop)
    response, plot = result.response(), result.plot()
    assert isinstance(plot, ct.ControlPlot) and plot.axes.shape == (panels, 1)
    assert response.margin.min() > 0 and response.margin.max() <= 1 + 1e-12
    if response.critical_frequency is not None:
        assert response.critical_margin <= response.margin.min() * (1 + 1e-5) + 1e-13
        assert "critical" in plot.axes[0, 0].get_legend_handles_labels()[1][-1]


def test_axes_and_titles_are_the_users():
    figure, axes = plt.subplots(2, 3)
    result = iqc.analyze(iqc.lure(G, iqc.saturation()))
    plots = [
        iqc.popov_plot(G, ax=axes[0, 0], label="mine", title="T"),
        iqc.circle_plot(G, 1, ax=axes[1, 0], label="mine", title="T"),
        result.plot(ax=axes[0, 1], title="T"),
        result.plot(ax=axes[:, 2], title="T"),
    ]
    figure.canvas.draw()
    assert all(p.figure is figure and p.axes[0, 0].get_title() == "T" for p in plots)
    assert [p.lines[0, 0][0].get_label() for p in plots[:2]] == ["mine", "mine"]
    assert [len(p.axes) for p in plots] == [1, 1, 1, 2] and len(plt.get_fignums()) == 1


def test_a_blank_figure_is_used_and_a_drawn_one_is_left_alone():
    blank = plt.figure()
    assert iqc.circle_plot(G, 1).figure is blank
    assert iqc.circle_plot(G, 1).figure is not blank


@pytest.mark.parametrize("draw", [iqc.popov_plot, iqc.circle_plot])
@pytest.mark.parametrize(
    ("arguments", "options", "error", "message"),
    [
        ((TWO, 1), {}, ValueError, "one input and one output"),
        (("G", 1), {}, TypeError, "sys must be a linear system"),
        ((G, (2, 1)), {}, ValueError, "swap"),
        ((G, (0, math.nan)), {}, ValueError, "upper bound of sector"),
        ((G, iqc.Delay(1)), {}, TypeError, "sector must be"),
        ((G, iqc.saturation(size=2)), {}, ValueError, "one channel"),
        ((G, 1), {"omega": [-1]}, ValueError, "omega"),
        ((SAMPLED, 1), {"omega": [100]}, ValueError, "Nyquist"),
        ((G, 1), {"ax": "left"}, TypeError, "ax must be"),
    ],
)
def test_bad_arguments_are_named(draw, arguments, options, error, message):
    with pytest.raises(error, match=message):
        draw(*arguments, **options)


def test_an_ill_posed_shift_and_a_missing_certificate_are_named():
    with pytest.raises(ValueError, match="ill-posed"):
        iqc.popov_response(G + 1, (-1, 1))
    with pytest.raises(ValueError, match="no certificate"):
        iqc.analyze(iqc.lure(UNSTABLE, iqc.saturation())).plot()
