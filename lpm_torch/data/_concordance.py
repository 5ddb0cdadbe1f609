"""Harrell's concordance, in NumPy alone."""

import numpy as np


def _count_below(ranks: np.ndarray, lengths: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """For each length and limit, how many of ``ranks[:length]`` are below the limit.

    Each prefix is a union of blocks whose sizes are the powers of 2 in its length, and each block is searched sorted.
    """
    counts, stride = np.zeros(len(lengths), dtype=np.int64), len(ranks) + 1
    for power in range(len(ranks).bit_length()):
        keys = np.sort((np.arange(len(ranks)) >> power) * stride + ranks)
        block = (lengths >> power) - 1
        within = keys.searchsorted(block * stride + limits) - (block << power)
        counts += within * ((lengths >> power) & 1)
    return counts


def _wins(scores: np.ndarray, floors: np.ndarray, ceilings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row, how many rows have a ceiling below its floor, and how many of those have a lower score."""
    order, ranks = np.argsort(ceilings), np.sort(scores).searchsorted(scores)
    pairs = ceilings[order].searchsorted(floors)
    below, not_above = (_count_below(ranks[order], pairs, ranks + step) for step in (0, 1))
    return pairs, (below + not_above) / 2


def concordance_by_row(scores: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[float, np.ndarray]:
    """The share of comparable pairs that the scores put in order, and each row's share in its sampling error.

    Each label lies between ``low`` and ``high``, and two are comparable if those ranges are apart. A tie of scores
    counts half. For two classes this is the AUC. Without a comparable pair it is NaN.
    """
    pairs, wins = np.add(_wins(scores, low, high), _wins(-scores, -high, -low))
    if not pairs.any() or np.isnan(scores).any():
        return np.nan, np.zeros(len(scores))
    share = wins.sum() / pairs.sum()
    return float(share), 2 * (wins - share * pairs) / pairs.sum()
