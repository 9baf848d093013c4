"""Random expressions keep their response and their poles, and none that is proper is refused.

The reference writes down each expression's equations and solves them in exact polynomials. Its
symbols are s, a t that moves all the parameters, and an e that moves all the other blocks. It
shares no code with iqcctrl, nor with the comparison that iqcctrl makes itself.
"""

import math
import operator
import random
import sys
from collections import Counter

import control as ct
import numpy as np
from flint import fmpq, fmpq_mpoly_ctx

import iqcctrl as iqc
from campaigns._seeds import run_seeds

S, T, E = fmpq_mpoly_ctx.get(("s", "t", "e"), "lex").gens()
ONE = S**0
NOMINAL = {"a": 1.25, "b": -0.75, "c": 2.5, "p": 1.5, "q": 0.5}
SLOPES = dict(zip("abcpqdwfg", (101, 103, 107, 109, 113, 127, 131, 137, 139), strict=True))
#: No derivative passes the varying parameters p and q, or the nonlinearities f and g.
VARYING, NONLINEAR = "pq", "fg"
BINARY = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}


def draw(rng, depth, names):
    """Return an expression as nested tuples."""
    if not depth or rng.random() < 0.12:
        return leaf(rng, names)
    x, y = draw(rng, depth - 1, names), draw(rng, depth - 1, names)
    choice = rng.random()
    if choice < 0.06:
        return "**", x, rng.choice([-2, -1, 2])
    if choice < 0.2:
        return "feedback", x, y
    if choice < 0.26:  # two channels, with feedback around both
        return "two loops", x, y, leaf(rng, names), leaf(rng, names), leaf(rng, names)
    return rng.choice("+-***//"), x, y


def leaf(rng, names):
    def block():
        name = rng.choice(names)
        return ("+", 1, ("*", rng.choice([1.25, 0.5]), name)) if name in "dw" else name

    def number():
        return rng.choice([x for x in names if x in NOMINAL] + [0.375, 3])

    return rng.choice(
        [
            block,
            block,
            block,
            lambda: rng.choice(names),
            lambda: rng.choice([2, -0.625, "s", "s"]),
            lambda: ("ct", (1,), (1, rng.choice([0.25, -0.5, 3]))),
            lambda: ("+", ("*", block(), "s"), number()),
            lambda: ("+", ("*", "s", number()), 1),
            lambda: ("+", ("+", number(), ("/", number(), "s")), ("*", number(), "s")),
            lambda: ("tf", (number(),), (number(), number(), number())),
            lambda: ("ss", number(), number(), number(), number()),
        ]
    )()


def typed(tree, dt):
    """Type the expression as a user would. Raises Refused with the piece that was refused."""
    if isinstance(tree, str):
        return symbol(tree, dt)
    if not isinstance(tree, tuple):
        return iqc.matrix(tree)
    name, *rest = tree
    if name == "ct":
        return iqc.ss(ct.tf(list(rest[0]), list(rest[1]), dt))
    if name == "tf":
        return iqc.tf(*([typed(x, dt) for x in line] for line in rest), dt)
    parts = [typed(x, dt) for x in (rest[:1] if name == "**" else rest)]
    try:
        if name == "**":
            return parts[0] ** rest[1]
        if name == "ss":
            w, x, y, z = parts
            return iqc.ss([[-w, 1], [-x, -1]], [[y], [1]], [[z, w]], 0, dt)
        if name == "two loops":
            forward = iqc.matrix([[parts[0], parts[2]], [1, parts[3]]])
            return iqc.feedback(forward * iqc.append(parts[1], parts[4]))[0, 1]
        return iqc.feedback(*parts) if name == "feedback" else BINARY[name](*parts)
    except ValueError as error:
        raise Refused(tree, error) from None


class Refused(Exception):
    pass


def symbol(name, dt):
    if name == "s":
        return iqc.tf([1, 0], [1], dt)
    if name in NOMINAL:
        rate = math.inf if name in VARYING else 0
        return iqc.parameter(name, NOMINAL[name], percent=20, max_rate=rate)
    blocks = {"d": iqc.Delay(1), "w": iqc.LTIDynamics(0.5), "f": iqc.saturation()}
    return iqc.element(name, blocks.get(name, iqc.SectorBounded(0, 1)))


def exact(number):
    return ONE * (number if isinstance(number, fmpq) else fmpq(*float(number).as_integer_ratio()))


def moving(name):
    """Return the deviation of a block as a polynomial."""
    return SLOPES[name] * (T if name in NOMINAL else E)


def combine(*terms):
    """Return the sum of gain times signal. A signal maps its variables to their coefficients."""
    total = {}
    for gain, signal in terms:
        for variable, entry in signal.items():
            total[variable] = total.get(variable, 0) + gain * entry
    return {variable: entry for variable, entry in total.items() if entry != 0}


class Equations:
    """An expression as linear equations. A block whose `member` is None is cut open."""

    def __init__(self, tree, member):
        self.member, self.rows, self.outputs = member, [], []
        self.outputs.append(self.apply(tree, {"u": ONE}))

    def solve(self, residual):
        """Return the signal x for which residual(x) is zero."""
        self.rows.append(None)
        place = len(self.rows) - 1
        self.rows[place] = residual(unknown := {place: ONE})
        return unknown

    def apply(self, tree, u):
        if tree == "s":
            return combine((S, u))
        if isinstance(tree, str):
            nominal, gain = exact(NOMINAL.get(tree, 0)), self.member(tree)
            if gain is not None:
                return combine((nominal + gain, u))
            self.outputs.append(u)
            return combine((nominal, u), (1, {f"w{len(self.outputs)}": ONE}))
        if not isinstance(tree, tuple):
            return combine((exact(tree), u))
        name, x, y, *more = tree
        if name in "+-":
            return combine((1, self.apply(x, u)), (1 if name == "+" else -1, self.apply(y, u)))
        if name in "*/":
            return self.apply(x, self.apply(y, u) if name == "*" else self.inverse(y, u))
        if name == "**":
            for _ in range(abs(y)):
                u = self.apply(x, u) if y > 0 else self.inverse(x, u)
            return u
        if name == "feedback":
            return self.solve(
                lambda out: combine(
                    (1, self.apply(x, combine((1, u), (-1, self.apply(y, out))))), (-1, out)
                )
            )
        if name in ("ct", "tf"):
            state = self.solve(lambda state: combine((1, self.polynomial(y, state)), (-1, u)))
            return self.polynomial(x, state)
        self.rows += [None, None]
        place = len(self.rows) - 2
        first, second = {place: ONE}, {place + 1: ONE}
        if name == "ss":
            self.rows[place : place + 2] = (
                combine(
                    (S, first),
                    (1, self.apply(x, first)),
                    (-1, second),
                    (-1, self.apply(more[0], u)),
                ),
                combine((S + 1, second), (1, self.apply(y, first)), (-1, u)),
            )
            return combine((1, self.apply(more[1], first)), (1, self.apply(x, second)))
        upper = self.apply(y, combine((-1, first)))
        lower = self.apply(more[2], combine((1, u), (-1, second)))
        self.rows[place : place + 2] = (
            combine((1, self.apply(x, upper)), (1, self.apply(more[0], lower)), (-1, first)),
            combine((1, upper), (1, self.apply(more[1], lower)), (-1, second)),
        )
        return first

    def inverse(self, tree, u):
        return self.solve(lambda x: combine((1, self.apply(tree, x)), (-1, u)))

    def polynomial(self, coefficients, x):
        powers = enumerate(reversed(coefficients))
        return combine(*((1, self.apply(c, combine((S**k, x)))) for k, c in powers))


def eliminate(rows, outputs):
    """Return the determinant in the integer variables, and the outputs' numerators over it."""
    pivot = ONE
    while rows:
        entries = (
            (len(x), len(row), i, v)
            for i, row in enumerate(rows)
            for v, x in row.items()
            if isinstance(v, int)
        )
        if (best := min(entries, default=None)) is None:
            return 0 * ONE, []
        chosen, variable = rows[best[2]], best[3]
        new = [
            combine((chosen[variable], row), (-row.get(variable, 0), chosen))
            for row in (*rows[: best[2]], *rows[best[2] + 1 :], *outputs)
        ]
        new = [{v: x // pivot for v, x in row.items()} for row in new]
        rows, outputs, pivot = new[: len(rows) - 1], new[len(rows) - 1 :], chosen[variable]
    return pivot, outputs


def solved(tree, member):
    equations = Equations(tree, member)
    return eliminate(equations.rows, equations.outputs)


def solved_plant(loop):
    system, order = loop.system, len(loop.system.A)
    A, B, C, D = system.rounding.exact() if system.rounding else system.matrices
    variables = [*range(order + len(loop.inputs)), "u"]
    signals = [
        {v: exact(x) for v, x in zip(variables, row, strict=True) if x}
        for row in np.block([[A, B], [C, D]])
    ]
    names = [
        name for name, b in zip(loop.names, loop.blocks, strict=True) for _ in range(b.shape[0])
    ]
    rows = [combine((1, signals[i]), (-S, {i: ONE})) for i in range(order)]
    rows += [combine((moving(x), signals[i]), (-1, {i: ONE})) for i, x in enumerate(names, order)]
    return eliminate(rows, signals[-1:])


def excess(tree):
    """Return by how many zeros the model is improper, or None if poles cannot mend it.

    With the varying and nonlinear blocks cut open, every entry must be proper, and the leading
    coefficient must not vanish with the blocks.
    """
    den, nums = solved(tree, lambda name: None if name in VARYING + NONLINEAR else moving(name))
    if den == 0 or den.subs({"t": 0, "e": 0}).degrees()[0] < den.degrees()[0]:
        return None
    return max([0, *(x.degrees()[0] - den.degrees()[0] for row in nums for x in row.values())])


def has_a_reason(tree):
    """Whether a piece divides by a nonlinearity, or by zero at the nominal values or with no w."""
    divisor = {"/": tree[2], "**": tree[1]}.get(tree[0], ())
    if any(repr(name) in repr(divisor) for name in NONLINEAR) and (tree[0] == "/" or tree[2] < 0):
        return True
    return any(solved(tree, lambda x, d=d: ONE * d * (x == "d"))[0] == 0 for d in (0, 1))


def factors(polynomial):
    return {str(factor): factor for factor, _ in polynomial.factor()[1]}


def expression(seed):
    """Return an expression, with the poles that make it proper on either side of it."""
    rng = random.Random(seed)
    names = rng.sample("abc", 2) + rng.choice([[], ["d"], ["d"], ["d", "w"]])
    names += rng.choice([[], [], ["p"], ["f"], ["p", "q", "f", "g"]])
    tree = draw(rng, rng.choice([2, 2, 3]), names)
    for _ in range(excess(tree) or 0):
        pole = rng.choice([("ct", (1,), (1, 0.75)), ("/", 1, ("+", ("*", names[0], "s"), 1))])
        sides = [("*", pole, tree), ("*", tree, pole)]
        rng.shuffle(sides)
        tree = min(sides, key=excess)
    return tree


def run(seed):
    """Return what happened; words in capitals are a fault."""
    tree = expression(seed)
    try:
        loop = typed(tree, dt=seed % 2)
        _ = loop.plant
    except Refused as refusal:
        return ["not defined" if has_a_reason(refusal.args[0]) else "PIECE REFUSED"]
    except ValueError as error:
        if "improper" not in str(error):
            return ["COMPARISON FAILED"]
        return ["PROPER BUT REFUSED" if excess(tree) == 0 else "improper"]
    (den, (num,)), (ours, (our_num,)) = solved(tree, moving), solved_plant(loop)
    found = ["realised"]
    found += ["OTHER RESPONSE"] * (num.get("u", 0) * ours != our_num.get("u", 0) * den)
    degree = den.degrees()[0]
    leading = sum(x * T**t * E**e for (s, t, e), x in den.terms() if s == degree)
    theirs, ours = factors(den), factors(ours)
    for key, factor in (theirs | ours).items():
        has_poles = factor.degrees()[0] or factor.degrees()[2]
        found += ["POLE LOST"] * bool(has_poles and key not in ours)
        found += ["POLE GAINED"] * bool(has_poles and key not in theirs)
        found += ["DENOMINATOR GAINED"] * (not has_poles and key not in factors(leading))
    return found + ["STATES DIFFER"] * (len(loop.system.A) != degree)


def main(arguments=None):
    seeds, outcomes, timing = run_seeds(run, __doc__, arguments, count=5000, chunksize=20)
    counts = Counter(word for outcome in outcomes for word in set(outcome))
    for word, count in counts.most_common():
        which = [seed for seed, each in zip(seeds, outcomes, strict=True) if word in each]
        print(f"{count:5}  {word}", f"(seeds {which[:30]})" if word.isupper() else "")
    print(timing)
    return any(word.isupper() for word in counts)


if __name__ == "__main__":
    sys.exit(main())
