"""What the labels of classes say of the scores."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lpm_torch.functional._probit import hazard, log_ndtr, output_signs, truncated_variance


class Signs(NamedTuple):
    """y = sign z for each output: the second of two classes, or each of more against the rest."""

    values: Tensor  # (T, n) 1 or −1
    weights: Tensor  # (n,)

    @property
    def parameters(self) -> Tensor:
        return self.values[:1, :0]

    def batched(self, rows: Tensor, real: Tensor) -> "Signs":
        return Signs(self.values[:, rows.flatten()], (self.weights[rows] * real).flatten())

    def expecting(self, variance: Tensor) -> "Signs":
        return self

    def learned(self, tables: Sequence[Any], cavities: Sequence[tuple[Tensor, Tensor]]) -> Sequence[Any]:
        return tables

    def outputs(self, chosen: slice) -> "Signs":
        """The same labels for some of the outputs."""
        return self._replace(values=self.values[chosen])

    def typical_score(self) -> Tensor:
        return (
            2**0.5
            * torch.special.ndtri(0.5 + self.values @ self.weights / (2 * self.weights.sum() + 2))[:, None]
        )

    def derivatives(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        spread = (1 + variance).sqrt()
        margin = self.values * mean / spread
        return self.values * hazard(margin) / spread, (1 - truncated_variance(margin)) / (1 + variance)

    def log_probability(self, scores: Tensor) -> Tensor:
        """That of all labels together, given their rows' probit scores ``(T, n)``."""
        return log_ndtr(self.values * scores).sum(0) @ self.weights


def signs_of(targets: np.ndarray, weights: np.ndarray, outputs: int, like: Tensor) -> Signs:
    """The labels of rows whose classes have the indices ``targets``."""
    signs = output_signs(torch.from_numpy(targets).to(like.device), outputs, like.dtype)
    return Signs(signs.mT, like.new_tensor(weights))
