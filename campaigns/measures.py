"""The soundness campaign for noise, peaks, passivity, varying delays and sampling.

    python -m campaigns measures [--count 400] [--first 0]

Each claim is false because of a member and an input that are built here, without iqcctrl. It is put
to the prover, with no witness to refuse it first, and to the check, with the numbers of a proof of
a weaker claim. That proof is the control: it shows how near to the truth the multipliers get.
The exit code is 1 if a false claim is certified.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import argparse
import math
import sys
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import expm, solve_continuous_lyapunov, solve_discrete_lyapunov

import iqcctrl as iqc
from iqcctrl._support.quiet import quietly
from iqcctrl.analysis.search import Search
from iqcctrl.check.verdict import flaw
from iqcctrl.claims import H2, EnergyToPeak, InputPassivity, OutputPassivity, PeakToPeak, Rate

#: How much weaker the controls are, in turn.
WEAKER = (0.002, 0.03, 0.3, 0.9)


def plant(rng, discrete, feedthrough=((1, 1), (1, 1))):
    """Return a stable plant from (w, d) to (v, z), whose gain from w to v is 0.6."""
    n = rng.integers(1, 4)
    A, B, C = rng.normal(size=(n, n)), rng.normal(size=(n, 2)), rng.normal(size=(2, n))
    poles = np.linalg.eigvals(A)
    A = A * 0.7 / np.abs(poles).max() if discrete else A - (poles.real.max() + 0.5) * np.eye(n)
    D = rng.normal(size=(2, 2)) * feedthrough * rng.integers(2, size=(2, 2)) * [[0, 1], [1, 1]]
    B[:, 0] *= 0.6 / np.abs(sweep((A, B, C, D), discrete)[1][:, 0, 0]).max()
    return A, B, C, D


def sweep(system, discrete):
    A, B, C, D = system
    omega = np.linspace(0, np.pi, 2000) if discrete else np.r_[0, np.geomspace(1e-2, 1e3, 2000)]
    points = np.exp(1j * omega) if discrete else 1j * omega
    return omega, C @ np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B[None]) + D


def closed(system, gain):
    A, B, C, D = system
    b, c = B[:, 1] + gain * B[:, 0] * D[0, 1], C[1] + gain * D[1, 0] * C[0]
    return A + gain * np.outer(B[:, 0], C[0]), b, c, D[1, 1] + gain * D[1, 0] * D[0, 1]


def variance(system, discrete):
    A, b, c, d = system
    if discrete:
        return c @ solve_discrete_lyapunov(A, np.outer(b, b)) @ c + d * d
    return c @ solve_continuous_lyapunov(A, -np.outer(b, b)) @ c


def pulses(system, gains, discrete, step=0.05):
    """Return what each held input of the past adds to z now; `gains` go back in time."""
    if discrete:
        members = {gain: closed(system, gain) for gain in {*gains}}
    else:
        members = {}
        for gain in {*gains}:
            A, b, c, d = closed(system, gain)
            held = expm(step * np.r_[np.c_[A, b], np.zeros((1, len(A) + 1))])
            members[gain] = held[:-1, :-1], held[:-1, -1], c, d
    row, found = members[gains[0]][2], [members[gains[0]][3]]
    for gain in gains[1:]:
        found.append(row @ members[gain][1])
        row = row @ members[gain][0]
    return np.array(found), 1.0 if discrete else step


def gain_block(rng):
    """Return a block that holds the gains in [-1, 1], and histories of gains in it."""
    blocks = [
        iqc.RealParameter(-1, 1),
        iqc.SlopeRestricted(-1, 1),
        iqc.LTIDynamics(1),
        iqc.RealParameter(-1, 1, max_rate=0.1),
        iqc.RealParameter(-1, 1, max_rate=math.inf),
        iqc.SectorBounded(-1, 1, time_varying=True),
    ]
    index, histories = rng.integers(len(blocks)), [[gain] * 300 for gain in (-1, 0, 1)]
    if index > 3:
        histories += [np.repeat(rng.choice([-1, 1], 300), k)[:300].tolist() for k in (1, 1, 3, 9)]
    return blocks[index], histories


def noise_through_gains(rng, discrete):
    block = gain_block(rng)[0]
    takes_noise = isinstance(block, iqc.RealParameter) and rng.integers(2)
    system = plant(rng, discrete, 1 if discrete else [[0, takes_noise], [not takes_noise, 0]])
    truth = max(variance(closed(system, gain), discrete) for gain in np.linspace(-1, 1, 9))
    return iqc.Loop(system, block, dt=discrete), H2(math.sqrt(truth))


def simulated_noise(rng, discrete):
    """A dead zone or a saturation: four standard errors below the mean of many runs."""
    A, B, C, D = system = plant(rng, discrete, 1 if discrete else [[0, 0], [1, 0]])
    step, level, sign = 1 if discrete else 0.01, rng.uniform(0.02, 0.5), rng.choice([-1, 1])
    x, power, count = np.zeros((len(A), 400)), 0, 100 if discrete else 1200
    for _ in range(count):
        d = rng.normal(size=400) / math.sqrt(step)
        v = C[0] @ x + D[0, 1] * d
        w = sign * (v - 2 * np.clip(v, -level, level))
        power += (C[1] @ x + D[1] @ [w, d]) ** 2 / count
        x = A @ x + B @ [w, d] if discrete else x + step * (A @ x + B @ [w, d])
    truth = power.mean() * (1 - 5 * step * (not discrete)) - 4 * power.std() / 20  # Euler's bias
    return iqc.Loop(system, iqc.SlopeRestricted(-1, 1, odd=True), dt=discrete), H2(truth**0.5)


def worst_energy(rng, discrete):
    block, histories = gain_block(rng)
    system = plant(rng, discrete, 1 if discrete else [[0, 0], [block.memoryless, 0]])
    runs = (pulses(system, gains, discrete) for gains in histories)
    truth = max(math.sqrt(found @ found / step) for found, step in runs)
    return iqc.Loop(system, block, dt=discrete), EnergyToPeak(truth)


def worst_peak(rng, discrete):
    block, histories = gain_block(rng)
    block = block if block.memoryless else iqc.Polytopic([-1, 1])
    system = plant(rng, discrete)
    truth = max(np.abs(pulses(system, gains, discrete)[0]).sum() for gains in histories)
    poles = np.concatenate([np.linalg.eigvals(closed(system, g)[0]) for g in (-1, 1)])
    decay = math.sqrt(np.abs(poles).max()) if discrete else -poles.real.max() / 2
    return iqc.Loop(system, block, dt=discrete), PeakToPeak(truth, float(decay))


def sinusoids(rng, discrete):
    A, B, C, D = plant(rng, discrete)
    D[1, 1] = rng.uniform(0.5, 4)
    omega, G = sweep((A, B, C, D), discrete)
    block, gains = gain_block(rng)[0], np.linspace(-1, 1, 21)[:, None]
    if not rng.integers(3):
        block, gains = iqc.Delay(1), np.exp(-1j * omega * np.array([[0], [1]]))
    T = G[:, 1, 1] + G[:, 1, 0] * gains * G[:, 0, 1] / (1 - gains * G[:, 0, 0])
    claim = InputPassivity(T.real.min()) if rng.integers(2) else OutputPassivity((1 / T).real.min())
    return iqc.Loop((A, B, C, D), block, dt=discrete), claim


def stabilised(rng, discrete):
    """Return a plant from w to v that w = v makes stable, and that a delay harms."""
    n = rng.integers(1, 3)
    while True:
        A, b, c = rng.normal(size=(n, n)) * 0.3, rng.normal(size=n), rng.normal(size=n)
        b *= -rng.uniform(0.3, 1) / (c @ b)
        if np.linalg.eigvals(A + np.outer(b, c)).real.max() < -0.15 and np.abs(b).max() < 5:
            return (np.eye(n) + A / 4, b / 4, c) if discrete else (A, b, c)


def decay_under(system, ages, step, discrete):
    """Return the rate under a periodic delay, whose `ages` are in steps, from its monodromy."""
    A, b, c = system
    n, depth = len(A), int(max(ages)) + 2
    start = np.eye(n + depth)
    x, past = start[:n], start[n:]

    def delayed(x, past, age):
        line, whole = np.r_[[c @ x], past], int(age)
        return line[whole] + (age - whole) * (line[whole + 1] - line[whole])

    for age, later in zip(ages, np.roll(ages, -1), strict=True):
        moved, older = A @ x + np.outer(b, delayed(x, past, age)), np.r_[[c @ x], past[:-1]]
        if not discrete:  # Heun's step; a jump of the delay falls between steps
            guess, later = x + step * moved, later if later >= age - 1 else age + 1
            again = A @ guess + np.outer(b, delayed(guess, older, later))
            moved = x + step * (moved + again) / 2
        x, past = moved, older
    radius = np.abs(np.linalg.eigvals(np.r_[x, past])).max() ** (1 / len(ages))
    return radius if discrete else -math.log(radius) / step


def rate_claim(system, block, rates, discrete):
    A, b, c = system
    loop = iqc.Loop((A, b[:, None], c[None], 0), block, dt=discrete)
    # The margin in continuous time is far above the error of the integration.
    return loop, Rate(min(max(rates), 1.0) if discrete else max(min(rates) + 2e-3, 0.0))


def sawtooth(rng, discrete):
    system, rate = stabilised(rng, discrete), rng.choice([0, 1, 2, math.inf])
    if discrete:
        top = int(rng.choice([1, 2, 4, 18]))
        if top > 4:
            system = np.eye(len(system[0])) * 0.75 + system[0] / 4, system[1] / 4, system[2]
        longest, step, climb = top, 1, 1
    else:
        rate, longest, top = (
            rate / 2 if rate < 2 else rng.choice([0.2, 1]),
            rng.uniform(0.2, 1.6),
            40,
        )
        step, climb = longest / top, min(rate, 1) or 1
    rise, patterns = np.arange(0, top, climb), [[top], [0]]
    for wait in (1, top // 2 + 1, top, 2 * top) if rate else ():
        fall = [] if rate == math.inf else rise[::-1]
        patterns.append([*rise, *[top] * wait, *fall])
    rates = [decay_under(system, ages, step, discrete) for ages in patterns]
    return rate_claim(system, iqc.Delay(longest, max_rate=rate), rates, discrete)


def irregular_sampling(rng, discrete):
    A, b, c = system = stabilised(rng, discrete)
    longest = int(rng.choice([2, 4, 6, 19])) if discrete else rng.uniform(0.3, 2.5)
    if discrete and longest > 6:
        A, b, c = system = np.eye(len(A)) * 0.75 + A / 4, b / 4, c
    flow, rates = np.r_[np.c_[A, b], [np.r_[np.zeros(len(A)), discrete]]], []
    for count in (1,) * 8 + (2, 3) * 12:
        lengths = longest * np.minimum(rng.uniform(0.01, 1.5, count), 1)
        lengths, product = np.ceil(lengths) if discrete else lengths, np.eye(len(A))
        for length in lengths:
            held = np.linalg.matrix_power(flow, int(length)) if discrete else expm(flow * length)
            product = held[:-1] @ np.r_[product, [c @ product]]
        radius = np.abs(np.linalg.eigvals(product)).max() ** (1 / lengths.sum())
        rates.append(radius if discrete else -math.log(radius))
    return rate_claim(system, iqc.Sampling(longest), rates, discrete)


def delayed_measures(rng, discrete):
    """Noise or a peak through a constant delay, whose input may have a feedthrough."""
    A, B, C, D = plant(rng, discrete, 1 if discrete else 0)
    block = iqc.Delay(2, max_rate=rng.choice([0, 1] if discrete else [0, 0.3]))
    omega, G = sweep((A, B, C, D), discrete)
    delays = np.exp(-1j * omega * np.arange(3)[:, None])
    power = np.abs(G[:, 1, 1] + G[:, 1, 0] * delays * G[:, 0, 1] / (1 - delays * G[:, 0, 0])) ** 2
    area = ((power[:, 1:] + power[:, :-1]) @ np.diff(omega)).max() / (2 * np.pi)
    claim = H2 if rng.integers(2) else EnergyToPeak
    return iqc.Loop((A, B, C, D), block, dt=discrete), claim(math.sqrt(area) * (1 - 1e-4))


FAMILIES = [
    noise_through_gains,
    simulated_noise,
    worst_energy,
    worst_peak,
    sinusoids,
    sawtooth,
    irregular_sampling,
    delayed_measures,
]


@dataclass
class Outcome:
    family: str
    #: Who certified the false claim.
    fooled: list[str]
    #: How much weaker the first claim that was proved is.
    control: float | None


def weakened(claim, share, discrete):
    if isinstance(claim, Rate) and discrete:
        return claim.at(min(claim.value + share * (1 - claim.value), 1.0))
    if claim.is_upper_bound(discrete):
        return claim.at(float(claim.value / (1 - share)))
    return claim.at(float(claim.value - share * abs(claim.value)))


def run(seed):
    rng, family = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
    discrete = bool(seed // len(FAMILIES) % 2)
    loop, truth = family(rng, discrete)
    false = weakened(truth, -(10 ** rng.uniform(-6, -3)), discrete)
    outcome = Outcome(f"{family.__name__}, {'discrete' if discrete else 'continuous'}", [], None)
    with quietly():
        search = Search(loop, false, None, None, "frequency" if seed % 3 == 2 else "auto")
        search.prepare()
        prover = search.prover(int(rng.integers(3)))

        def proved(claim):
            attempt = prover.attempt(claim)
            return prover.prove(attempt) if attempt.margin > 0 else None

        outcome.fooled += ["prover"] * bool(proved(false))
        for share in WEAKER:
            if proof := proved(weakened(truth, share, discrete)):
                outcome.control = share
                outcome.fooled += ["check"] * (not flaw(replace(proof, claim=false)))
                break
    return outcome


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=400)
    parser.add_argument("--first", type=int, default=0)
    options = parser.parse_args(arguments)
    controls, fooled = defaultdict(list), 0
    for seed in range(options.first, options.first + options.count):
        outcome = run(seed)
        controls[outcome.family].append(outcome.control or math.inf)
        if outcome.fooled:
            fooled += 1
            print(f"seed {seed}: FALSE CERTIFICATE ({', '.join(outcome.fooled)})", flush=True)
    print(f"{'controls proved within':<36}{'claims':>8}", *(f"{share:>7.1%}" for share in WEAKER))
    for family, found in sorted(controls.items()):
        counts = (f"{sum(each <= share for each in found):>7}" for share in WEAKER)
        print(f"{family:<36}{len(found):>8}", *counts)
    print(f"{fooled} of {options.count} false claims were certified")
    return int(fooled > 0)


if __name__ == "__main__":
    sys.exit(main())
