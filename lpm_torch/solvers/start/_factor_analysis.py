"""Factor analysis of one correlation matrix, by Fisher scoring on the noise alone.

Given the noise Ψ, the best loadings are the leading eigenvectors of Ψ^-½ C Ψ^-½. A few steps on Ψ therefore
do the work of dozens of iterations on all the parameters.
"""

from typing import NamedTuple

import numpy as np

_STEPS, _LEAST_GAIN = 40, 1e-6
_CLEAR_GAIN = 1e-3  # by which the second start has to be better


class Solution(NamedTuple):
    """The best loadings for one value of the noise."""

    noise: np.ndarray
    loadings: np.ndarray
    deviance: float  # −2 log-likelihood of a row, less a constant
    gradient: np.ndarray  # of −deviance, by log noise
    rest: np.ndarray  # an orthonormal basis of what the factors leave out


def _solve(correlation: np.ndarray, count: int, noise: np.ndarray) -> Solution:
    root = np.sqrt(noise)
    values, vectors = np.linalg.eigh(correlation / np.outer(root, root))
    values, vectors = values[::-1].clip(min=0), vectors[:, ::-1]
    used = int((values[:count] > 1).sum())
    sizes = np.sqrt(np.maximum(values - 1, 0.01 * values))  # a column of zeros would stay there
    deviance = np.log(noise).sum() + (np.log(values[:used]) + 1).sum() + values[used:].sum()
    rest = vectors[:, used:]
    loadings = root[:, None] * (vectors * sizes)[:, :count]
    return Solution(noise, loadings, deviance, np.square(rest) @ (values[used:] - 1), rest)


def _climb(correlation: np.ndarray, count: int, noise: np.ndarray, floor: float) -> Solution:
    best, damping = _solve(correlation, count, noise.clip(min=floor)), 0.03
    for _ in range(_STEPS):
        free = (best.noise > floor) | (best.gradient > 0)
        information = np.square(best.rest @ best.rest.T) * np.outer(free, free)
        information += damping * np.diag(information.diagonal() + 0.01)
        change = np.linalg.solve(information, best.gradient * free)
        trial = _solve(correlation, count, (best.noise * (1 + change).clip(0.1, 4)).clip(min=floor))
        gain = best.deviance - trial.deviance
        best, damping = (trial, damping / 2) if gain > 0 else (best, 4 * damping + 0.3)
        if abs(gain) < _LEAST_GAIN:
            break
    return best


def factor_analysis(
    covariance: np.ndarray, loadings: np.ndarray, floor: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return nearly the most likely loadings, turned towards those given, and each column's share of noise.

    The share is at least ``floor``, and every column must vary. There are local maxima, so this is the better of
    two starts: what ``loadings`` leave of each column, and what a regression on all the others does.
    """
    scale, count = np.sqrt(covariance.diagonal())[:, None], loadings.shape[1]
    correlation = covariance / (scale * scale.T)
    left_by_loadings = (1 - np.square(loadings / scale).sum(1)).clip(min=0.1)
    left_by_others = 1 / np.linalg.inv(correlation + floor * np.eye(len(scale))).diagonal()
    best, other = (_climb(correlation, count, noise, floor) for noise in (left_by_loadings, left_by_others))
    if other.deviance < best.deviance - _CLEAR_GAIN:
        best = other
    left, _, right = np.linalg.svd((scale * best.loadings).T @ loadings)
    return scale * best.loadings @ left @ right, best.noise
