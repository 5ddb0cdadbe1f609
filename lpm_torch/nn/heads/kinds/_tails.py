"""A slope along the columns' long tails, where disease, defects and fraud tend to lie. It needs no names."""

from torch import Tensor
from torch.nn.functional import pad

from lpm_torch.nn.heads.kinds._base import Columns, Kind, Prior, Rows, Scales, by_table


class Tails(Kind):
    """One feature: the row along the direction in the basis."""

    basis_width = 1

    def size(self, width: int) -> int:
        return 1

    def features(self, rows: Rows, basis: Tensor, chosen: Tensor | slice) -> Tensor:
        return rows.values @ basis[:-1, chosen]

    def prior(self, columns: Columns, scales: Scales) -> Prior:
        basis = pad(columns.tails, (0, 1)).unsqueeze(1)
        return by_table(columns, scales["tails"], basis)._replace(mean=scales["tails elsewhere"])

    def slopes(self, rows: Rows, domain: int) -> Tensor:
        basis, weight = self.fitted(domain, rows.values)
        return basis[:-1] @ weight
