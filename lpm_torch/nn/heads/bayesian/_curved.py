"""``head="curved"``: every kind, and a latent space whose first axes are the scores."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from lpm_torch.nn._factors import CHUNK_CELLS, Belief, FactorModel
from lpm_torch.nn._layout import Layout
from lpm_torch.nn.heads._base import Head
from lpm_torch.nn.heads.bayesian._alignment import Alignment, Scored
from lpm_torch.nn.heads.bayesian._head import BayesianHead, Learner
from lpm_torch.nn.heads.kinds._base import Rows
from lpm_torch.nn.heads.kinds._clusters import Clusters
from lpm_torch.nn.heads.kinds._curves import Curves
from lpm_torch.nn.heads.kinds._factors import Factors
from lpm_torch.nn.heads.kinds._gaps import Gaps
from lpm_torch.nn.heads.kinds._intercept import Intercept
from lpm_torch.nn.heads.kinds._lines import Lines
from lpm_torch.nn.heads.kinds._products import Products
from lpm_torch.nn.outcomes._base import Labels

_MOST_SCORES = 31  # for which ``latent_dim="auto"`` makes room
_TRANSLATION_STEPS = 4


class CurvedHead(BayesianHead):
    """The default. Its coordinates are the scores, and then the factors less what they say of the labels."""

    KINDS = {
        "factors": Factors,
        "lines": Lines,
        "curves": Curves,
        "gaps": Gaps,
        "products": Products,
        "clusters": Clusters,
        "intercept": Intercept,
    }

    def __init__(self, layout: Layout, latent_dim: int, outputs: int, learner: Learner) -> None:
        super().__init__(layout, latent_dim, outputs, learner)
        self.alignment = Alignment(layout, latent_dim, outputs)

    @staticmethod
    def auto_latent_dim(significant: int, completing: int, outputs: int) -> int:
        return max(significant, min(outputs, _MOST_SCORES) + 1)

    def align(self, factors: FactorModel, tables: Mapping[int, tuple[Rows, Rows, Labels]]) -> None:
        def scored(rows: Rows, domain: int) -> Scored:
            _, gain, level, _ = self._scale(domain, rows.values)
            size = 1 + CHUNK_CELLS // self.row_cost(len(gain))
            pieces = [
                self._mean(rows.take(part), domain) for part in torch.arange(len(rows.values)).split(size)
            ]
            scores = (torch.cat(pieces) / self._spread(domain))[:, : self.alignment.count]
            centred = rows.values - level
            return Scored(
                centred / gain.masked_fill(gain == 0, 1.0), rows.latent() - level @ rows.encoder, scores
            )

        samples = {domain: scored(sample, domain) for domain, (sample, _, _) in tables.items()}
        self.alignment.fit(factors, samples, {domain: self.links(domain) for domain in self.memory})
        for domain, (_, labelled, labels) in tables.items():
            self.alignment.separate(domain, samples[domain], scored(labelled, domain), labels)

    def for_encoder(self) -> Head:
        return self

    def coordinates(self, belief: Belief) -> Tensor:
        scores = self(belief)[:, : self.alignment.count]
        return torch.cat([scores, self.alignment.others(belief.domain, belief.mean, scores)], 1)

    def coordinate_covariance(self, belief: Belief) -> Tensor:
        count, rest = self.alignment.count, self.alignment.rest(belief.domain, belief.rows)
        variance = self.uncertainty[belief.domain] + self._gap_variance(*self._rows(belief))
        doubt = (variance / (self.outcome.noise(belief.domain) + variance))[:, :count].diag_embed()
        others = nn.functional.pad(rest.mT @ belief.covariance @ rest, (count, 0, count, 0))
        return others + nn.functional.pad(doubt, (0, rest.shape[1], 0, rest.shape[1]))

    def loadings(self, factors: FactorModel, domain: int) -> Tensor:
        loadings, slots = factors.domain_loadings(domain), factors.slot_index[self.layout.cells[domain]]
        return torch.cat(
            [self.alignment.tied_loadings[slots], loadings @ self.alignment.rest(domain, loadings)], 1
        )

    def offset(self, factors: FactorModel, domain: int) -> Tensor:
        on_scores = self.loadings(factors, domain)[:, : self.alignment.count]
        return super().offset(factors, domain) - on_scores @ self.alignment.mean_score[domain]

    def translate(self, belief: Belief, factors: FactorModel, target: int) -> Tensor:
        """The row that the factors give, moved along the target's loadings until it has the source's scores."""
        alignment, (loadings, offset, _) = self.alignment, factors.transform(target)
        turn = (alignment.rotation[belief.domain] @ alignment.rotation[target].mT).to(offset.dtype)
        rows = torch.addmm(offset, belief.mean @ turn, loadings.mT)
        wanted, along = self(belief), alignment.own_loadings[self.layout.cells[target]].to(offset.dtype)
        for _ in range(_TRANSLATION_STEPS):
            shortfall = wanted - self._score_complete(factors, rows, target)
            rows = rows + shortfall[:, : alignment.count] @ along.mT
        return rows
