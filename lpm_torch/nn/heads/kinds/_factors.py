"""The paper's term wᵀE[s | x]."""

from torch import Tensor

from lpm_torch.nn.heads.kinds._base import Columns, Kind, Prior, Rows, Scales, by_column


class Factors(Kind):
    """The features are F E[s | x], the columns as the factors explain them, so w is Fᵀ times the weights.

    The prior of w then turns with the latent axes, and tables can share it through their matched columns.
    """

    def features(self, rows: Rows, basis: Tensor, chosen: Tensor | slice) -> Tensor:
        return rows.values @ rows.encoder @ rows.decoder[:, chosen]

    def prior(self, columns: Columns, scales: Scales) -> Prior:
        return by_column(columns, columns.present, scales["factors"])

    def slopes(self, rows: Rows, domain: int) -> Tensor:
        return rows.encoder @ (rows.decoder @ self.fitted(domain, rows.values)[1])
