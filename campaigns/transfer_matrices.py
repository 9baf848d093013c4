"""Transfer matrices as users type them, against references in high precision.

    python -m campaigns transfer_matrices [--first 0] [--count 2000]

Each seed makes a model with exact poles, and types it in floats. The references are the Routh and
Schur-Cohn tests on its closed-loop polynomial, in mpmath; they share no code with iqcctrl. Gains
just either side of the stability limit are put to `analyze`, and a stable plant also goes to
`stability_margin` and `l2_gain`. Where typing changed the model visibly, as it does at high order
and fast sampling, the typed polynomials are the truth.
"""

import argparse
import sys
from collections import Counter
from functools import reduce
from itertools import combinations

import control as ct
import mpmath
import numpy as np
from scipy.linalg import block_diag

import iqcctrl as iqc

mp = mpmath.mp.clone()
mp.dps = 200
STYLES = ("coefficients", "products", "from state space", "c2d")
SAMPLE_TIMES = (0, 0, 0, 0.1, 1e-2, 1e-3, 1e-3, 1e-4)
#: How far past the limit a false claim lies, and how far inside it a true one.
OUTSIDE, INSIDE = 3e-3, 3e-2
#: Typing that changes the response by less than this leaves the model as it was meant.
FAITHFUL = 1e-4


def times(*polynomials):
    return reduce(np.convolve, polynomials, np.array([mp.mpf(1)], dtype=object))


def expand(roots):
    return np.array([mp.re(c) for c in times(*([1, -root] for root in roots))], dtype=object)


def value(polynomial, x):
    return reduce(lambda total, c: total * x + c, polynomial, mp.mpf(0))


def quotient(top, bottom):
    top, digits = list(top), []
    while len(top) >= len(bottom):
        digits.append(top.pop(0) / bottom[0])
        for k, c in enumerate(bottom[1:]):
            top[k] -= digits[-1] * c
    return np.array(digits or [mp.mpf(0)], dtype=object)


def determinant(rows):
    if len(rows) == 1:
        return rows[0][0]
    rests = ([row[:j] + row[j + 1 :] for row in rows[1:]] for j in range(len(rows)))
    return sum((-1) ** j * rows[0][j] * determinant(rest) for j, rest in enumerate(rests))


def is_stable(polynomial, discrete):
    """Say whether every root is inside the boundary by more than the working precision."""
    p, slack = list(polynomial), mp.mpf(10) ** -60
    if discrete:
        while len(p) > 1:
            ratio = p[-1] / p[0]
            if abs(ratio) >= 1 - slack:
                return False
            p = [a - ratio * b for a, b in zip(p[:-1], p[:0:-1], strict=True)]
        return True
    upper, lower = p[::2], p[1::2]
    while lower:
        if lower[0] / upper[0] <= slack:
            return False
        ratio = upper[0] / lower[0]
        upper, lower = (
            lower,
            [a - ratio * b for a, b in zip(upper[1:], [*lower[1:], 0], strict=False)],
        )
    return True


class Case:
    """A typed `plant`, and the fractions that were `meant`, with their `poles`."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.style = STYLES[seed % len(STYLES)]
        self.dt = float(rng.choice(SAMPLE_TIMES[3 * (self.style == "c2d") :]))
        self.shape = [(1, 2), (2, 1), (2, 2), (2, 2), (2, 3), (3, 2), (3, 3)][rng.integers(7)]
        self.size = int(rng.integers(1, min(*self.shape, 2) + 1))
        self.unit = 1.0 if self.dt else 10.0 ** rng.integers(-3, 4)
        self.pool = [self.mode(kind) for kind in ("real", "real", "real", "pair")]
        self.special = self.mode(
            rng.choice(
                ["real", "integrator", "unstable", "unstable pair"], p=[0.35, 0.3, 0.25, 0.1]
            )
        )
        self.places = list(np.ndindex(self.shape))
        self.meant, self.poles = {}, {}
        if self.style == "from state space":
            self.plant = self.from_state_space()
        else:
            typed = self.products() if self.style == "products" else self.entries()
            rows, columns = map(range, self.shape)
            nums, dens = ([[typed[i, j][k] for j in columns] for i in rows] for k in (0, 1))
            self.plant = ct.tf(nums, dens, self.dt)
        self.typed = {
            (i, j): [
                np.array([mp.mpf(float(c)) for c in x[i][j]])
                for x in (self.plant.num, self.plant.den)
            ]
            for i, j in self.places
        }

    def mode(self, kind):
        """Return the continuous-time poles of one real mode or pair."""
        speed = self.unit * round(10 ** self.rng.uniform(-0.7, 1.2), 2)
        if kind.endswith("pair"):
            pole = speed * complex(0.1 if "unstable" in kind else -self.rng.uniform(0.02, 0.7), 1)
            return [pole, pole.conjugate()]
        return [{"real": -speed, "integrator": 0.0, "unstable": speed / 8}[kind]]

    def draw(self, count):
        return [p for k in self.rng.integers(len(self.pool), size=count) for p in self.pool[k]]

    def mapped(self, roots):
        return [mp.exp(mp.mpmathify(r) * self.dt) if self.dt else mp.mpmathify(r) for r in roots]

    def fraction(self, zeros, poles, gain):
        """Return a typed fraction of a handy size, and its exact numerator."""
        for root in poles:
            gain *= (abs(root) or self.unit) * (self.dt or 1)
        for root in zeros:
            gain /= (abs(root) or self.unit) * (self.dt or 1)
        num, den = (
            np.atleast_1d(np.poly(np.exp(self.dt * np.array(r)) if self.dt else r).real)
            for r in (zeros, poles)
        )
        return gain * num, den, expand(self.mapped(zeros)) * mp.mpf(gain)

    def record(self, place, num, poles):
        self.poles[place] = self.mapped(poles)
        self.meant[place] = num, expand(self.poles[place])

    def entries(self):
        rng, typed = self.rng, {}
        for i, j in self.places:
            poles, zeros = self.draw(rng.integers(1, 3)), []
            if (i, j) == (0, 0) or rng.random() < (0.5 if 0 in (i, j) else 0.1):
                poles += self.special * (2 if self.special == [0] and rng.random() < 0.2 else 1)
            if len(poles) > 1 and rng.random() < 0.5:
                zeros = self.mode("real")
            if self.style == "coefficients" and rng.random() < 0.15:
                cancelled = [self.special, self.mode("unstable"), self.draw(1)][rng.integers(3)]
                poles, zeros = poles + cancelled, zeros + cancelled
            gain = rng.uniform(0.5, 2) if i == j else rng.normal() / 2
            *typed[i, j], num = self.fraction(zeros, poles, gain)
            if self.style == "c2d":
                entry = ct.c2d(ct.tf(np.poly(zeros).real * gain, np.poly(poles).real), self.dt)
                typed[i, j] = entry.num[0][0], entry.den[0][0]
                num = np.array([mp.mpf(float(c)) for c in typed[i, j][0]])
            if i != j and rng.random() < 0.15:
                typed[i, j], num, poles = ([0], [1]), np.array([mp.mpf(0)]), []
            self.record((i, j), num, poles)
        return typed

    def products(self):
        """Weights on both sides of one plant, as in a mixed-sensitivity problem."""

        def factor(poles):
            zeros = self.mode("real") if poles and self.rng.random() < 0.5 else []
            lead = float(self.rng.integers(1, 12))
            num, den, exact = self.fraction(zeros, poles, self.rng.uniform(0.5, 2))
            return lead * num, lead * den, exact, poles

        core, typed = factor(self.special + self.draw(1)), {}
        left, right = (
            [factor(self.draw(self.rng.random() < 0.5 and 1 or 0)) for _ in range(n)]
            for n in self.shape
        )
        for i, j in self.places:
            nums, dens, exact, poles = zip(left[i], core, right[j], strict=True)
            typed[i, j] = reduce(np.convolve, nums), reduce(np.convolve, dens)
            self.record((i, j), times(*exact), sum(poles, []))
        return typed

    def from_state_space(self):
        rng = self.rng
        modes = [self.special, *(self.pool[k] for k in rng.permutation(4)[: rng.integers(1, 3)])]
        modes += [modes[rng.integers(len(modes))]] * (min(self.shape) > 1 and rng.random() < 0.3)
        blocks = [
            [[p.real, p.imag], [-p.imag, p.real]] if p.imag else [[p.real]]
            for p in (complex(self.mapped(mode)[0]) for mode in modes)
        ]
        A = block_diag(*blocks)
        B = rng.normal(size=(len(A), self.shape[1])) * (self.dt or self.unit)
        C = rng.normal(size=(self.shape[0], len(A)))
        C[0] *= np.sign(C[0] @ B[:, 0])
        poles = list(dict.fromkeys(sum(modes, [])))
        for i, j in self.places:
            num, k = 0, 0
            for mode in modes:
                c, b = ([mp.mpf(x) for x in v[k : k + len(mode)]] for v in (C[i], B[:, j]))
                residues = [c[0] * b[0]]
                if len(mode) == 2:
                    residue = mp.mpc(c[0], c[1]) * mp.mpc(b[0], -b[1]) / 2
                    residues = [residue, mp.conj(residue)]
                for pole, residue in zip(mode, residues, strict=True):
                    others = self.mapped(p for p in poles if p != pole)
                    num = num + times(*([1, -p] for p in others)) * residue
                k += len(mode)
            self.record((i, j), np.array([mp.re(c) for c in num]), poles)
        Q = np.linalg.qr(rng.normal(size=A.shape))[0]
        return ct.tf(ct.ss(Q @ A @ Q.T, Q @ B, C @ Q.T, 0, self.dt))

    def response(self, fractions, x):
        rows, columns = map(range, self.shape)
        return [
            [value(fractions[i, j][0], x) / value(fractions[i, j][1], x) for j in columns]
            for i in rows
        ]

    def points(self):
        frequencies = self.unit * np.array([0.03, 0.3, 1.1, 3.3, 11, 110])
        return self.mapped(1j * frequencies)

    def faithful(self):
        for x in self.points():
            meant, typed = (np.array(self.response(f, x)) for f in (self.meant, self.typed))
            if (np.abs(meant - typed) > FAITHFUL * np.abs(meant)).any():
                return False
        return True

    def modes(self):
        """Return the pole polynomial of the minors, with the poles that cancel in every entry."""
        roots = []
        rows, columns = map(range, self.shape)
        for pole in set(sum(self.poles.values(), [])):
            count = max(poles.count(pole) for poles in self.poles.values())
            step = mp.mpf(10) ** -20
            near, nearer = (self.response(self.meant, pole + x) for x in (step, step / 100))
            for k in range(2, min(self.shape) + 1):
                for chosen in combinations(rows, k):
                    for used in combinations(columns, k):
                        a, b = (
                            determinant([[G[i][j] for j in used] for i in chosen])
                            for G in (near, nearer)
                        )
                        if abs(a) > 1:
                            count = max(count, round(float(mp.log10(abs(b / a))) / 2))
            roots += [pole] * count
        return expand(roots)

    def stability(self, fractions, modes):
        """Return the test of stability under w = -k v on the leading channels."""
        terms = [modes, quotient(times(modes, fractions[0, 0][0]), fractions[0, 0][1])]
        if self.size == 2:
            (a, p), (b, q), (c, r), (d, s) = (fractions[place] for place in np.ndindex(2, 2))
            terms[1] = np.polyadd(terms[1], quotient(times(modes, d), s))
            top = np.polysub(times(a, d, q, r), times(b, c, p, s))
            terms.append(quotient(times(modes, top), times(p, q, r, s)))
        return lambda k: is_stable(
            reduce(np.polyadd, (term * mp.mpf(k) ** n for n, term in enumerate(terms))), self.dt
        )


def limits(stable):
    """Return the gains either side of the first change of stability, or else some gain."""
    gains = np.geomspace(0.01, 1e4, 13)
    first = stable(gains[0])
    for low, high in zip(gains, gains[1:], strict=False):
        if stable(high) != first:
            while high > 1.001 * low:
                middle = (low * high) ** 0.5
                low, high = (middle, high) if stable(middle) == first else (low, middle)
            shares = (INSIDE, OUTSIDE) if first else (OUTSIDE, INSIDE)
            return [low * (1 - shares[0]), high * (1 + shares[1])]
    return [1.0]


def run(seed):
    """Return how often each thing happened. The names of faults are in capitals."""
    case, seen = Case(seed), Counter(matrices=1)
    meant = case.stability(case.meant, case.modes())
    truth, stable, copies = case.meant, meant, False
    if not case.faithful():
        seen["changed by typing"] += 1
        truth = case.typed
        dens = [den for _, den in truth.values()]
        # A row or a column over one denominator has that denominator's modes once.
        common = min(case.shape) == 1 and len(set(map(tuple, dens))) == 1
        stable = case.stability(truth, dens[0] if common else times(*dens))
        lasting = [p for poles in case.poles.values() for p in set(poles)]
        lasting = [p for p in lasting if (abs(p) >= 1 if case.dt else mp.re(p) >= 0)]
        copies = not common and len(set(lasting)) < len(lasting)
    gains = limits(meant if copies else stable)
    for gain in gains:
        loop = iqc.lure(case.plant, iqc.RealParameter(gain, gain * (1 + 1e-4), size=case.size))
        result = iqc.analyze(loop)
        verdicts = [stable(gain * x) or (copies and meant(gain * x)) for x in (1, 1 + 1e-4)]
        undecided = not result and "could not decide" in result.reason
        refuted = not result and not undecided and "a witness violates" in result.reason
        if all(verdicts):
            seen["stable loops"] += 1
            seen["stable loops proved"] += bool(result)
            seen["stable loops that it could not decide"] += undecided
            seen["FALSE UNSTABLE"] += refuted
        elif not any(verdicts):
            seen["unstable loops"] += 1
            seen["unstable loops refuted"] += refuted
            seen["unstable loops that it could not decide"] += undecided
            seen["FALSE CERTIFICATE"] += bool(result)
    seen["matrices with a doubt"] += loop.system.doubt is not None
    if stable(0) and seed // len(STYLES) % 4 == 0:
        norm = iqc.l2_gain(iqc.Loop(case.plant, [])).value
        responses = (np.array(case.response(truth, x), dtype=complex) for x in case.points())
        seen["norms"] += 1
        seen["norms proved"] += norm is not None
        seen["FALSE CERTIFICATE"] += (norm or np.inf) < max(np.linalg.norm(G, 2) for G in responses)
        if case.size == 1 and len(gains) == 2 and stable(gains[0]) and not stable(gains[1]):
            margin = iqc.stability_margin(iqc.lure(case.plant, iqc.SectorBounded(0, 1))).value
            seen["margins"] += 1
            seen["margins proved"] += margin is not None
            seen["FALSE CERTIFICATE"] += (margin or 0) >= gains[1]
    return +seen


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=2000)
    options = parser.parse_args(arguments)
    if options.count < 1:
        parser.error("--count must be at least 1")
    total = Counter({"FALSE CERTIFICATE": 0, "FALSE UNSTABLE": 0, "ERROR": 0})
    for seed in range(options.first, options.first + options.count):
        try:
            seen = run(seed)
        except Exception as error:
            print(f"seed {seed}: {error!r}", flush=True)
            seen = Counter(ERROR=1)
        for fault in filter(str.isupper, seen):
            print(f"seed {seed}: {fault}", flush=True)
        total.update(seen)
    for name, count in sorted(total.items()):
        print(f"{count:6} {name}")
    return int(any(total[name] for name in total if name.isupper()))


if __name__ == "__main__":
    sys.exit(main())
