"""Random design problems, singular and hopeless ones among them, each confirmed in python-control.

Usage: python -m campaigns design [first seed] [last seed + 1] [time limit]
       python -m campaigns design hinfsyn [count]
"""

import itertools
import multiprocessing
import sys
import time
from collections import Counter

import control as ct
import numpy as np

import iqcctrl as iqc

FLAWS = "none", "free control", "clean sensor", "both", "integrator", "hidden mode", "none"
BLOCKS = (
    lambda size, dt: iqc.RealParameter(-size, 0.6 * size),
    lambda size, dt: iqc.LTIDynamics(size),
    lambda size, dt: iqc.SectorBounded(-0.3 * size, size),
    lambda size, dt: iqc.SlopeRestricted(0, size),
    lambda size, dt: iqc.Delay(2 if dt else size),
    lambda size, dt: iqc.RealParameter(-size, size, size=2),
)
# python-control's norm, and a Padé approximant, are this accurate.
SLACK = 1e-4
# Each sample of a delay is a state of the closed loop.
LONGEST = 200


def problem(seed):
    """Return a loop, the arguments of its design, and what is wrong with it."""
    rng = np.random.default_rng(seed)
    flaw, dt = FLAWS[seed % len(FLAWS)], float(rng.choice([0, 0, 0.1]))
    blocks = [BLOCKS[i](rng.uniform(0.05, 0.5), dt) for i in rng.integers(6, size=rng.integers(3))]
    n, w = int(rng.integers(1, 7)), sum(block.shape[0] for block in blocks)
    ncon, nmeas = map(int, rng.integers(1, 3, size=2))
    inputs, outputs = w + nmeas + 1 + ncon, w + ncon + 1 + nmeas
    A, B, C = (rng.standard_normal(shape) for shape in ((n, n), (n, inputs), (outputs, n)))
    A -= (np.linalg.eigvals(A).real.max() + rng.choice([-0.3, 0.1, 0.5])) * np.eye(n)
    D = 0.3 * rng.standard_normal((outputs, inputs)) * (rng.random((outputs, inputs)) < 0.4)
    D[:w], C[:w] = 0, 0.5 * C[:w]
    D[w : w + ncon, -ncon:] += np.eye(ncon)
    D[-nmeas:, w : w + nmeas] += np.eye(nmeas)
    if flaw in ("free control", "both"):
        D[:-nmeas, -ncon:] = 0
    if flaw in ("clean sensor", "both"):
        D[-nmeas:, :-ncon] = 0
    if flaw == "integrator":  # which no disturbance moves
        A[0], B[0, :-ncon] = 0, 0
    if flaw == "hidden mode":
        A[0], A[0, 0], B[0, -ncon:], B[0, :w] = 0, 0.5, 0, 0
    plant = ct.ss(A, B, C, D)
    plant = ct.c2d(plant, dt) if dt else plant
    if seed % 3 == 0:  # odd units of state, control, measurement and time
        x, u, y = (10 ** rng.uniform(-3, 3, size) for size in (n, ncon, nmeas))
        u, y = np.r_[np.ones(inputs - ncon), u], np.r_[np.ones(outputs - nmeas), y][:, None]
        delays = any(isinstance(block, iqc.Delay) for block in blocks)
        speed = 1.0 if dt or delays else 10 ** rng.uniform(-4, 4)
        A, B = speed * plant.A * x / x[:, None], speed * plant.B * u / x[:, None]
        plant = ct.ss(A, B, y * plant.C * x, y * plant.D * u, dt)
    options = {"objective": "margin" if blocks and rng.random() < 0.3 else "gain"}
    if rng.random() < 0.3:
        options["order"] = int(rng.integers(3))
    return iqc.Loop(plant, blocks), (nmeas, ncon), options, flaw


def members(block, factor, dt):
    """Return members at the edge of the block, once it has grown by `factor`."""
    block = block.scaled(factor, bool(dt))
    if isinstance(block, iqc.Delay):
        return [0, min(block.max_delay, LONGEST) if dt else block.max_delay]
    if isinstance(block, iqc.LTIDynamics):
        allpass = ct.tf([-0.5, 1], [1, -0.5], dt) if dt else ct.tf([-1, 1], [1, 1])
        return [block.bound, -block.bound, block.bound * allpass]
    return [block.lower, (block.lower + block.upper) / 2, block.upper]


def close(plant, controller):
    """Close the last channels. The rank test of `lft` needs a controller of modest feedthrough."""
    unit, (ncon, nmeas) = max(np.abs(controller.D).max(), 1), controller.D.shape
    units = np.diag(np.r_[np.ones(plant.ninputs - ncon), np.full(ncon, unit)])
    return (plant * units).lft(controller * (1 / unit), ncon, nmeas)


def contradiction(loop, design):
    """Close the user's plant through members and the controller; say what denies the design."""
    is_margin = design.question == "margin"
    factor, dt = design.value if is_margin else 1, loop.plant.dt
    for chosen in itertools.product(*(members(block, factor, dt) for block in loop.blocks)):
        opened = loop.close(list(chosen)) if chosen else loop.plant
        closed = close(opened, design.controller)
        poles = closed.poles()
        if (np.abs(poles) - 1 if dt else poles.real).max() >= 0:
            return f"{chosen} is unstable"
        if not is_margin and (gain := ct.linfnorm(closed)[0]) > design.value * (1 + SLACK):
            return f"{chosen} has a gain of {gain}, above {design.value}"
    return None


def outcome(seed, time_limit):
    """Return how the seed's design ended and its seconds, and raise if it is at fault."""
    loop, channels, options, flaw = problem(seed)
    start = time.perf_counter()
    design = iqc.synthesize(loop, *channels, **options, time_limit=time_limit)
    seconds = time.perf_counter() - start
    if flaw == "hidden mode":
        assert design.controller is None and "cannot be stabilised" in design.reason, design
        return "a reason that names the mode", seconds
    if not design.certified:
        return f"a reason: {design.reason[:44]}", seconds
    assert design.controller.nstates <= options.get("order", np.inf)
    assert design.certificate.verify()
    assert not (fault := contradiction(loop, design)), f"seed {seed}: {fault}"
    return "a confirmed design" + ", cut short" * any("time_" in x for x in design.notes), seconds


def main(first=0, last=100, time_limit=20):
    endings, times = Counter(), []
    for seed in range(first, last):
        ending, seconds = outcome(seed, time_limit)
        print(f"{seed}: {ending} in {seconds:.1f} s", flush=True)
        endings[ending] += 1
        times.append(seconds)
    late = sum(seconds > time_limit for seconds in times)
    print(f"{dict(endings)}; median {np.median(times):.1f} s, most {max(times):.1f} s, {late} late")
    return late


def regular_problem(seed):
    """Return a plant with no blocks and full feedthroughs, its measurements and its controls."""
    rng = np.random.default_rng(seed)
    n, (nmeas, ncon) = rng.integers(1, 11), map(int, rng.integers(1, 4, size=2))
    inputs, outputs = nmeas + ncon + rng.integers(3, size=2)
    shapes = (n, n), (n, inputs), (outputs, n), (outputs, inputs)
    return ct.ss(*map(rng.standard_normal, shapes)), nmeas, ncon


def hinfsyn_gain(seed):
    """Return the gain that hinfsyn reports, or that of its closed loop, which can be far higher."""
    try:
        _, closed, reported, _ = ct.hinfsyn(*regular_problem(seed))
    except ArithmeticError:  # Slycot's own errors cannot be sent to another process
        raise ArithmeticError from None
    return max(float(ct.linfnorm(closed)[0]), reported)


def against_hinfsyn(count=200, patience=10):
    ratios, pool = [], multiprocessing.Pool(1)
    for seed in range(count):
        design = iqc.synthesize(*regular_problem(seed))
        try:
            ratios.append(
                (design.value or np.inf) / pool.apply_async(hinfsyn_gain, [seed]).get(patience)
            )
        except (multiprocessing.TimeoutError, ArithmeticError) as error:
            print(
                f"{seed}: hinfsyn gave a {type(error).__name__}; ours is {design.value}", flush=True
            )
            pool.terminate()
            pool = multiprocessing.Pool(1)
        else:
            if abs(ratios[-1] - 1) > 0.01:
                print(f"{seed}: {design.value} is {ratios[-1]:.4f} of hinfsyn's gain", flush=True)
    pool.terminate()
    print(f"{len(ratios)} compared; median ratio {np.median(ratios):.4f}, most {max(ratios):.4f}")
    return max(ratios) > 1.01


if __name__ == "__main__":
    if sys.argv[1:2] == ["hinfsyn"]:
        sys.exit(int(against_hinfsyn(*map(int, sys.argv[2:]))))
    sys.exit(main(*map(int, sys.argv[1:])))
