"""A beam search for the product of matrices that grows fastest: the joint spectral radius."""

import numpy as np

from ..._support.arguments import Array
from ..._support.deadline import winding_up

# The products that are tried at each length have this many rows in all, which bounds the cost.
_ROWS = 1280
# However small the matrices, no more products than this are tried, as each is a call.
_MOST_TRIED = 160
# The beam keeps at least this many, so that it is more than a greedy search.
_LEAST_KEPT = 4
# A longer sequence has to grow faster by this much, or it is a shorter one repeated.
_FASTER = 1e-9


def fastest_sequence(
    matrices: Array, durations: Array, longest: int, allowed: Array | None = None
) -> list[int]:
    """Return indices, not all alike, in time order; j may follow i where ``allowed[i, j]``."""
    count, order = matrices.shape[:2]
    allowed = np.ones((count, count), dtype=bool) if allowed is None else allowed
    kept = max(int(min(_MOST_TRIED, _ROWS / order) / allowed.sum(1).mean()), _LEAST_KEPT)
    sequences, products, logs = np.arange(count)[:, None], matrices, np.zeros(count)
    best, sequence = -np.inf, []
    for _ in range(longest - 1):
        old, new = np.nonzero(allowed[sequences[:, -1]])
        sequences, products = np.c_[sequences[old], new], matrices[new] @ products[old]
        norms = np.linalg.norm(products, axis=(1, 2))
        alive = (norms > 0) & (norms < np.inf)
        if not alive.any() or winding_up():
            break
        sequences, products = sequences[alive], products[alive] / norms[alive, None, None]
        logs, times = logs[old][alive] + np.log(norms[alive]), durations[sequences].sum(1)
        rates = (logs + np.log(np.abs(np.linalg.eigvals(products)).max(1))) / times
        closes = allowed[sequences[:, -1], sequences[:, 0]] & (np.ptp(sequences, axis=1) > 0)
        rates = np.where(closes, rates, -np.inf)
        if rates.max() > best + _FASTER / times.max():
            best, sequence = rates.max(), sequences[rates.argmax()].tolist()
        # The norm shows what a sequence may yet become, and the radius what it is.
        chosen = np.union1d(np.argsort(-logs / times)[:kept], np.argsort(-rates)[: kept // 2])
        sequences, products, logs = sequences[chosen], products[chosen], logs[chosen]
    return sequence
