"""White noise by the exchange method, for plants too large to have P among the unknowns.

For given weights θ, the least storage xᵀPx is the greatest total supply that the blocks' output w
can cause from x. So any stabilising feedback for w gives, by a Gramian, a lower bound on what the
noise adds, linear in θ. Such cuts join the SDP of `Exchange` (Kelley's cutting-plane method).
"""

from dataclasses import replace

import numpy as np

from .._support.arguments import Array
from ..lti.norms import gramian
from .frequency import Exchange, NoStorage
from .problem import Candidate, Problem

# Each round adds a cut or frequencies. After this many, the problem counts as infeasible.
_MOST_ROUNDS = 60
# This many cuts are kept for the next claim; they stay valid, and each costs the SDP a row.
_KEPT = 150
# Kleinman's iteration converges quadratically, from a P that is already near.
_NEWTON_STEPS = 4


def applies(problem: Problem) -> bool:
    noise = problem.noise
    if noise is None or noise.followers or problem.below_storage or problem.lossless:
        return False
    return problem.theorem == "homotopy" and bool(problem.main.order * problem.main.direct.shape[1])


class Cuts:
    """Solves a run of problems that differ only in the value claimed."""

    def __init__(self, exchange: Exchange) -> None:
        self._exchange = exchange
        self._cuts: list[Array] = []

    def solve(self, problem: Problem) -> Candidate:
        assert problem.noise is not None
        allowed = np.eye(problem.main.size)[problem.noise.weight] * problem.noise.level
        self._cuts = self._cuts[-_KEPT:]
        for _ in range(_MOST_ROUNDS):
            rows = [allowed - cut for cut in self._cuts]
            relaxed = replace(problem, linear=np.vstack([problem.linear, *rows]))
            candidate = self._exchange.solve(relaxed)
            if (weights := candidate.weights) is None:
                return candidate
            storages = self._exchange.storages(problem, weights)
            if storages is NoStorage.NEW_FREQUENCIES:
                continue
            if storages is NoStorage.BREAKDOWN:
                break
            if (worst_case := _least_P(problem, weights, storages[0])) is None:
                break
            least, cut, extra_cost = worst_case
            self._cuts.append(cut)
            if (slack := (allowed - cut) @ weights) > 0:
                # The least P is not strict, so a step to the strict P uses up to half the slack.
                P = least + (storages[0] - least) * (slack / 2 / max(extra_cost, slack / 2))
                return replace(candidate, storages=[P, *storages[1:]])
        return Candidate(0.0)


def _least_P(problem: Problem, weights: Array, start: Array) -> tuple[Array, Array, float] | None:
    """Return the least P, the noise's cost for each weight, and how much more `start` costs."""
    main, noise, discrete = problem.main, problem.noise, problem.main.contour.discrete
    assert noise is not None
    (AB, CD), n, P = main.realisation(), main.order, start
    supply = CD.T @ main.form.middle(weights) @ CD
    try:
        for _ in range(_NEWTON_STEPS):
            half = AB.T @ P @ (AB / 2 if discrete else np.eye(*AB.shape))
            form = supply + half + half.T
            # `worst` maps the state to (state, input) under the feedback that maximises the form.
            worst = np.r_[np.eye(n), -np.linalg.solve(form[n:, n:], form[n:, :n])]
            P = gramian((AB @ worst).T, worst.T @ supply @ worst, discrete)
        if not main.contour.encloses(np.linalg.eigvals(AB @ worst)):
            return None
        jump, direct = (m[:, np.add(noise.sources, n)] for m in problem.whole.realisation())
        jump[noise.states :] = 0
        covariance = CD @ worst @ gramian(AB @ worst, jump @ jump.T, discrete) @ (CD @ worst).T
    except np.linalg.LinAlgError:
        return None
    entries = covariance[main.form.row, main.form.column] * main.form.coefficient
    cut = np.bincount(main.form.weight, entries, main.size)
    cut = cut + replace(main, form=noise.form).traces(direct[None])
    return P, cut, float(np.trace(jump.T @ (start - P) @ jump))
