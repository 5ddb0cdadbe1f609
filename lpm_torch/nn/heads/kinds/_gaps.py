"""What it says of a row that a cell is missing."""

from torch import Tensor

from lpm_torch.nn.heads.kinds._base import Columns, Kind, Prior, Rows, Scales, by_column


class Gaps(Kind):
    """The features are 1 for a missing cell."""

    def features(self, rows: Rows, basis: Tensor, chosen: Tensor | slice) -> Tensor:
        return rows.gaps[:, chosen]

    def prior(self, columns: Columns, scales: Scales) -> Prior:
        return by_column(columns, columns.gapped, scales["gaps"])

    def forward(self, rows: Rows, domain: int) -> Tensor:
        return rows.gaps @ self.fitted(domain, rows.values)[1]

    def effects(self, start: Rows, end: Rows, domain: int) -> Tensor:
        return (end.gaps - start.gaps).unsqueeze(2) * self.fitted(domain, end.values)[1]
