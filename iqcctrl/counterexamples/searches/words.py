"""A beam search for the product of matrices that grows fastest when it is repeated."""

import numpy as np

from ..._support.arguments import Array
from ..._support.deadline import winding_up

# Products tried at each length, for matrices up to this order; fewer for larger ones.
_TRIED, _SMALL, _LEAST_KEPT = 160, 8, 4
# A longer word has to grow faster by this much, or it is a shorter one repeated.
_FASTER = 1e-9


def fastest_word(
    matrices: Array, durations: Array, longest: int, allowed: Array | None = None
) -> list[int]:
    """Return indices, not all alike, in time order; j may follow i where ``allowed[i, j]``."""
    count, order = matrices.shape[:2]
    allowed = np.ones((count, count), dtype=bool) if allowed is None else allowed
    kept = max(int(_TRIED * min(1, _SMALL / order) / allowed.sum(1).mean()), _LEAST_KEPT)
    words, products, logs = np.arange(count)[:, None], matrices, np.zeros(count)
    best, word = -np.inf, []
    for _ in range(longest - 1):
        old, new = np.nonzero(allowed[words[:, -1]])
        words, products = np.c_[words[old], new], matrices[new] @ products[old]
        norms = np.linalg.norm(products, axis=(1, 2))
        alive = (norms > 0) & (norms < np.inf)
        if not alive.any() or winding_up():
            break
        words, products = words[alive], products[alive] / norms[alive, None, None]
        logs, times = logs[old][alive] + np.log(norms[alive]), durations[words].sum(1)
        rates = (logs + np.log(np.abs(np.linalg.eigvals(products)).max(1))) / times
        closes = allowed[words[:, -1], words[:, 0]] & (np.ptp(words, axis=1) > 0)
        rates = np.where(closes, rates, -np.inf)
        if rates.max() > best + _FASTER / times.max():
            best, word = rates.max(), words[rates.argmax()].tolist()
        # The norm shows what a word may yet become, and the radius what it is.
        chosen = np.union1d(np.argsort(-logs / times)[:kept], np.argsort(-rates)[: kept // 2])
        words, products, logs = words[chosen], products[chosen], logs[chosen]
    return word
