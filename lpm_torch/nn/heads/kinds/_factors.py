"""The paper's term wᵀE[s | x]."""

import torch
from torch import Tensor

from lpm_torch.nn.heads.kinds._base import Columns, Interactions, Prior, Rows, Scales, by_column

_SLOPES = ("lines", "ranks", "raw values", "lines by scale", "raw values by scale")


class Factors(Interactions):
    """The features are F E[s | x], the columns as the factors explain them, so w is Fᵀ times the weights.

    The prior of w then turns with the latent axes, and tables can share it through their matched columns.
    """

    def features(self, rows: Rows, basis: Tensor, chosen: Tensor | slice) -> Tensor:
        return rows.latent() @ rows.decoder[:, chosen]

    def prior(self, columns: Columns, scales: Scales) -> Prior:
        """What is expected of a column's own slope is expected of its factors too."""
        return by_column(columns, columns.present, sum((scales[name] for name in _SLOPES), scales["factors"]))

    def slopes(self, rows: Rows, domain: int) -> Tensor:
        return rows.encoder @ (rows.decoder @ self.fitted(domain, rows.values)[1])

    def forward(self, rows: Rows, domain: int) -> Tensor | float:
        return (
            rows.bend(rows.values) @ (rows.decoder @ self.fitted(domain, rows.values)[1])
            if rows.bend
            else 0.0
        )

    def effects(self, start: Rows, end: Rows, domain: int) -> Tensor | float:
        if not end.bend:
            return 0.0
        moved = [
            self(end._replace(values=start.values + step.diag()), domain)
            for step in end.values - start.values
        ]
        return torch.stack(moved) - self(start, domain)

    def contributions(self, start: Rows, end: Rows, domain: int) -> Tensor | float:
        return super().contributions(start, end, domain) if end.bend else 0.0
