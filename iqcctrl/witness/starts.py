"""Starts that do not converge, found by simulating the known functions as they are."""

import math
from collections.abc import Sequence
from itertools import islice, product
from typing import Any

import numpy as np
from scipy.integrate import LSODA
from scipy.linalg import block_diag

from .._support.arguments import Array
from .._support.deadline import heed_deadline
from ..blocks import Delay, Known
from ..loop import Loop
from ..loop.channels import channels
from ..solvers.regional_frame import small_signal_dynamics

# A scan lasts this many of the slowest time constants for small signals, in at most so many steps.
_HORIZON, _MOST_STEPS = 30, 500
# A start that seems to fail is simulated again, accurately and this many times as long.
_PATIENCE = 20
# That simulation is given up after this many evaluations.
_MOST_EVALUATIONS = 20_000
# Starts are tried out to this multiple of the proved ones. The first scan is coarse; the second
# divides one of its steps.
_FARTHEST, _RUNGS = 1e3, 20
# A state this many times farther out than it started has diverged.
_ESCAPED = 1e8
# An orbit has stopped shrinking if its last quarter reaches this share of its second.
_SETTLED = 1 - 1e-4
_DIRECTIONS, _MOST_MEMBERS, _MOST_CONFIRMED = 16, 5, 4
# An algebraic loop is solved by damped iteration, to this relative residual.
_MOST_PASSES, _RESIDUAL = 200, 1e-10


class Flow:
    """The loop with no input, a constant gain for each other block, and many states at a time."""

    def __init__(self, loop: Loop, gains: Sequence[Array | None]) -> None:
        A, B, C, D = loop.matrices(False)
        pairs = list(zip(loop.blocks, gains, strict=True))
        K = block_diag(np.zeros((0, 0)), *(np.zeros(b.shape) if g is None else g for b, g in pairs))
        solved = np.linalg.inv(np.eye(len(K)) - K @ D)
        self._A, self._B = (A + B @ solved @ K @ C).T, (B @ solved).T
        self._C, self._D = (C + D @ solved @ K @ C).T, (D @ solved).T
        self._functions = [
            (block, slice(w[0], w[-1] + 1), slice(v[0], v[-1] + 1))
            for block, (w, v) in zip(loop.blocks, channels(loop.blocks), strict=True)
            if isinstance(block, Known)
        ]
        self._ordered = not any(self._D[w.start :, v].any() for _, w, v in self._functions)
        self._discrete = loop.discrete
        poles = np.linalg.eigvals(small_signal_dynamics(loop))
        if loop.discrete:
            self.step, slowest = 1.0, 1 - np.abs(poles).max()
        else:
            fastest = np.abs(np.r_[poles, np.linalg.eigvals(self._A)]).max()
            self.step, slowest = 1 / fastest, -poles.real.max()
        self.steps = math.ceil(_HORIZON / slowest / self.step)

    def __call__(self, x: Array) -> Array:
        """Return the next state or the derivative, for a state in each row; NaN if unsolved."""
        direct, w = x @ self._C, np.zeros((len(x), len(self._B)))
        for count in range(_MOST_PASSES):
            before = w if self._ordered else w.copy()
            for block, drives, reads in self._functions:
                w[:, drives] = block._floats(direct[:, reads] + w @ self._D[:, reads])
            if self._ordered:
                break
            moved = np.abs(w - before).max(axis=1) > _RESIDUAL * np.abs(w).max(axis=1)
            if not moved.any():
                break
            if count > len(self._functions):  # it is an algebraic loop, and not just out of order
                w = (w + before) / 2
        else:
            w[moved] = math.nan
        return x @ self._A + w @ self._B

    def advanced(self, x: Array, share: float = 1.0) -> Array:
        """Return the states one sample later, or after this share of a Runge-Kutta step."""
        first, h = self(x), self.step * share
        if self._discrete:
            return first
        second = self(x + h / 2 * first)
        third = self(x + h / 2 * second)
        return x + h / 6 * (first + 2 * (second + third) + self(x + h * third))

    def stays_out(self, starts: Array, Q: Array) -> Array:
        """Return which starts are still outside the region after a short simulation."""
        x, left, out = starts, np.arange(len(starts)), np.zeros(len(starts), dtype=bool)
        far = _ESCAPED**2 * _levels(starts, Q)
        for _ in range(min(self.steps, _MOST_STEPS)):
            heed_deadline()
            levels = _levels(x := self.advanced(x), Q)
            out[left[~(levels < far[left])]] = True
            going = (levels > 1) & (levels < far[left])
            x, left = x[going], left[going]
            if not len(left):
                break
        out[left] = True
        return out

    def fails(self, start: Array, Q: Array) -> bool:
        """Whether a long, accurate simulation diverges or stops shrinking outside the region."""
        far = _ESCAPED**2 * float(start @ Q @ start)
        steps, orbit = _PATIENCE * self.steps, [start]
        if self._discrete:
            while (
                len(orbit) <= min(steps, _MOST_EVALUATIONS) and 1 < orbit[-1] @ Q @ orbit[-1] < far
            ):
                orbit.append(self(orbit[-1][None])[0])
            times, levels = np.arange(len(orbit)), _levels(np.array(orbit), Q)
        else:
            times, levels = self._integrated(start, Q, steps * self.step, far)
        if not levels[-1] > 1 or times[-1] < self.steps * self.step or levels[-1] >= far:
            return bool(levels[-1] >= far)
        # An orbit that has come to rest is integrated in a few long steps.
        grid = np.union1d(times, np.linspace(0, times[-1], 9))
        times, levels = grid, np.interp(grid, times, levels)
        quarter = np.minimum(4 * times // times[-1], 3)
        return bool(
            levels[quarter == 3].max() >= _SETTLED * levels[quarter == 1].max(initial=0) > 0
        )

    def _integrated(self, start: Array, Q: Array, end: float, far: float) -> tuple[Array, Array]:
        sizes = np.diag(Q) ** -0.5
        solver = LSODA(lambda t, x: self(x[None])[0], 0, start, end, rtol=1e-7, atol=1e-9 * sizes)
        times, levels = [0.0], [float(start @ Q @ start)]
        while (
            solver.status == "running" and solver.nfev < _MOST_EVALUATIONS and 1 < levels[-1] < far
        ):
            heed_deadline()
            solver.step()
            times.append(solver.t)
            levels.append(float(solver.y @ Q @ solver.y))
        return np.array(times), np.array(levels)


def _levels(x: Array, Q: Array) -> Array:
    return ((x @ Q) * x).sum(axis=1)


def constant_members(loop: Loop) -> list[tuple[Array | None, ...]]:
    """Return some gains for the blocks, the nominal ones first; None for a known function."""
    keys = [block.alias or index for index, block in enumerate(loop.blocks)]
    blocks = dict(zip(keys, loop.blocks, strict=True))
    choices = [
        [None] if isinstance(b, Known) else b.extremes or [b.nominal] for b in blocks.values()
    ]
    found = [tuple(None if isinstance(b, Known) else b.nominal for b in loop.blocks)]
    if any(len(each) > 1 for each in choices):
        for chosen in islice(product(*choices), _MOST_MEMBERS - 1):
            found.append(tuple(dict(zip(blocks, chosen, strict=True))[key] for key in keys))
    return found


def escaping_start(
    loop: Loop, Q: Array, contains: Any
) -> tuple[float, Array, tuple[Any, ...]] | None:
    """Return the least multiple found of the points that fails, that start, and the members."""
    if contains is not None:
        directions = np.array([point for point in contains if any(point)])
    elif len(Q) <= 2:
        angles = np.linspace(0, 2 * np.pi, _DIRECTIONS if len(Q) == 2 else 2, endpoint=False)
        directions = np.c_[np.cos(angles), np.sin(angles)][:, : len(Q)]
    else:
        half = np.r_[
            np.linalg.eigh(Q)[1].T[-2:],
            np.random.default_rng(0).normal(size=(_DIRECTIONS // 2, len(Q))),
        ]
        directions = np.r_[half, -half] / np.linalg.norm(np.r_[half, half], axis=1, keepdims=True)
    proved, best = _levels(directions, Q).max() ** -0.5, None
    for gains in constant_members(loop):
        try:
            found = _first_failure(
                Flow(loop, gains), Q, directions, proved, best[0] if best else proved * _FARTHEST
            )
        except np.linalg.LinAlgError:  # these gains are ill-posed
            continue
        if found:
            pairs = zip(loop.blocks, gains, strict=True)
            best = (
                *found,
                tuple(b if g is None else 0 if isinstance(b, Delay) else g for b, g in pairs),
            )
    return best


def _first_failure(
    flow: Flow, Q: Array, directions: Array, low: float, high: float
) -> tuple[float, Array] | None:
    def suspects(scales: Array, among: Array) -> tuple[Array, Array]:
        starts = (scales[:, None, None] * among).reshape(-1, len(Q))
        return np.nonzero(flow.stays_out(starts, Q).reshape(len(scales), -1))  # type: ignore[return-value]

    # The rungs are close near the proved region, where a tight proof has its witness.
    scales = low * (high / low) ** (np.arange(_RUNGS + 1) / _RUNGS) ** 2
    rungs, ways = suspects(scales[1:], directions)
    if not len(rungs):
        return None
    fine, among = (
        np.linspace(scales[rungs[0]], scales[rungs[0] + 1], _RUNGS + 1)[1:],
        directions[ways[rungs == rungs[0]]],
    )
    trials = [(fine[k], among[j]) for k, j in zip(*suspects(fine, among), strict=True)][:1]
    # A slow start may look like one that fails, so some that are farther out stand by.
    spaced = np.unique(np.linspace(0, 1, _MOST_CONFIRMED - 1) ** 2 * (len(rungs) - 1)).astype(int)
    trials += [(scales[rungs[k] + 1], directions[ways[k]]) for k in spaced]
    for scale, direction in trials:
        if flow.fails(scale * direction, Q):
            return float(scale), scale * direction
    return None


def small_signal_loop(loop: Loop) -> Loop | None:
    """Return the loop with each known function replaced by its tangent; None if one has a kink."""
    A, B, C, D = loop.matrices(True)
    K, others = np.zeros(D.shape[::-1]), []
    driven: list[int] = []
    read: list[int] = []
    for block, (w, v) in zip(loop.blocks, channels(loop.blocks), strict=True):
        if not isinstance(block, Known):
            others.append(block)
            continue
        if not all(math.isclose(*block.tangent(k), abs_tol=_RESIDUAL) for k in range(block.size)):
            return None
        K[np.ix_(w, v)] = block.linearisation
        driven, read = driven + w, read + v
    solved = np.linalg.inv(np.eye(len(K)) - K @ D)
    feedback, passed = solved @ K @ C, np.delete(solved, driven, axis=1)
    outputs = np.delete(C + D @ feedback, read, axis=0), np.delete(D @ passed, read, axis=0)
    return Loop((A + B @ feedback, B @ passed, *outputs), others, dt=loop.system.dt)
