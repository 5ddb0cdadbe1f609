"""From a union and its labels to the posterior of each table's weights."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from lpm_torch.functional._propagation import Block, Posterior, propagate
from lpm_torch.nn.heads.bayesian._couplings import DEVIATION, infer_couplings
from lpm_torch.nn.heads.bayesian._hyperprior import MEANS, Hyperprior
from lpm_torch.nn.heads.bayesian._summaries import summarise
from lpm_torch.nn.heads.bayesian._union import Member, Union
from lpm_torch.nn.heads.kinds._base import Columns, Kind, Prior, Rows, Scales

_DEVIATION_BELIEF = 2.0  # the number of well-determined weights that the expected DEVIATION is worth
_MOST_REVISION = 1e3
_PROBIT_SLOPE = 1.5  # for each unit of the slope of labels that are ±1
_START = 0.15  # of the slopes towards a rare class, to which the hyperprior adds


def _prior_means(scales: Scales, columns: Columns, rarity: Tensor, taught: Tensor) -> dict[str, Tensor]:
    """A rare class is expected along the long tails, and far from the middle. Other tables add ``taught`` slopes."""
    lines, raw_values, bowls = (scales[name] for name in MEANS)
    means = [
        rarity * (_START + lines) * columns.tails + taught,
        rarity * (_START + raw_values) * columns.tails,
        rarity * bowls / columns.bendable.sum().clamp(min=1).sqrt(),
    ]
    return dict(zip(MEANS, means, strict=True))


class Features:
    """The P features of one table, kind after kind, and the prior of their weights."""

    def __init__(self, kinds: Mapping[str, Kind], member: Member, scales: Scales) -> None:
        self.kinds, self.doubt, self.sharpness = list(kinds.values()), scales["doubt"], scales["sharpness"]
        self.priors: list[Prior] = [kind.prior(member.columns, scales) for kind in self.kinds]
        self.beliefs = torch.cat([scales[f"belief in {name}"] for name in kinds], 1)
        self.kind = torch.cat([torch.full_like(prior.chosen, k) for k, prior in enumerate(self.priors)])
        self.key = torch.cat([prior.key for prior in self.priors]) * len(kinds) + self.kind
        self.confidence = torch.cat([prior.confidence for prior in self.priors])
        self.variance = torch.cat([prior.variance for prior in self.priors], 1) + 1e-12
        self.mean = torch.cat([prior.mean for prior in self.priors], 1)

    def __call__(self, rows: Rows) -> Tensor:
        """``(n, P)``."""
        parts = zip(self.kinds, self.priors, strict=True)
        return torch.cat([kind.features(rows, prior.basis, prior.chosen) for kind, prior in parts], 1)


class Hierarchy:
    """The prior (H2) of a union's weights. ``elsewhere`` is what other tables expect along each one's tails."""

    def __init__(
        self, union: Union, kinds: Mapping[str, Kind], hyperprior: Hyperprior, elsewhere: Sequence[Tensor]
    ) -> None:
        self.members, self.couplings = union.members, infer_couplings(union)
        self.leeway = 1e-6 if union.confounded else 1.0  # a deviation would explain such labels away
        inputs, rarity, omitted = summarise(union, self.couplings)
        self.features, known = [], {}
        for member, coupling, slope in zip(union.members, self.couplings, elsewhere, strict=True):
            columns = member.columns
            place, key = columns.quantity, (*columns.quantity.tolist(), *columns.present.tolist())
            if key not in known:  # sites have the same columns, and so the same prior
                outputs = hyperprior(inputs[:, place].cpu(), columns.present.cpu(), len(kinds))
                known[key] = {name: value.to(inputs) for name, value in outputs.items()}
            gained = _PROBIT_SLOPE * coupling * columns.confidence * omitted(place)
            means = _prior_means(known[key], columns, coupling * rarity, slope * columns.tails + gained)
            self.features.append(Features(kinds, member, known[key] | means))
        self.designs = [self.features[m](member.labelled) for m, member in enumerate(union.members)]
        pairs = zip(self.features, self.designs, strict=True)
        scatter = torch.stack([own.variance @ (rows - rows.mean(0)).square().sum(0) for own, rows in pairs])
        expected = scatter.sum(0) / max(sum(map(len, self.designs)), 1)
        self.labels = [member.labels.expecting(expected) for member in union.members]

        # A weight is shared if its key comes in more than one table.
        every = torch.cat([own.key for own in self.features])
        keys, inverse, counts = every.unique(return_inverse=True, return_counts=True)
        self.shared_kind, numbers = keys[counts > 1] % len(kinds), (counts > 1).cumsum(0) - 1
        parts = inverse.split([len(own.key) for own in self.features])
        self.positions = [(counts[part] > 1).nonzero()[:, 0] for part in parts]
        self.shared = [numbers[part[own]] for part, own in zip(parts, self.positions, strict=True)]

    def blocks(self, outputs: slice, revisions: Tensor) -> list[Block]:
        """The prior, with each kind's variance and then each kind's deviation times its entry of ``revisions``."""
        strengths, deviations = revisions.chunk(2, 1)
        blocks = []
        for m, (own, positions) in enumerate(zip(self.features, self.positions, strict=True)):
            variance, labels = own.variance[outputs], self.labels[m].outputs(outputs)
            follows = (1 - DEVIATION) ** 0.5 * self.couplings[m] * own.confidence[positions]
            revised = variance * strengths[:, own.kind]
            apart = variance[:, positions] * deviations[:, own.kind[positions]] * (1 - follows.square())
            apart = apart * self.leeway
            loading = follows * revised[:, positions].sqrt()
            prior = own.mean[outputs], revised.index_copy(1, positions, apart), loading
            blocks.append(Block(self.designs[m], labels, *prior, positions, self.shared[m]))
        return blocks

    def infer(self, outputs: slice = slice(None)) -> Posterior:
        """The posterior of some outputs. Each sweep moves the prior towards the evidence by MacKay's rule, (H7)."""
        beliefs = torch.stack([own.beliefs[outputs] for own in self.features]).mean(0)
        count = beliefs.shape[1]
        beliefs = torch.cat([beliefs, torch.full_like(beliefs, _DEVIATION_BELIEF)], 1)
        groups = [
            own.kind.index_add(0, positions, torch.full_like(positions, count))
            for own, positions in zip(self.features, self.positions, strict=True)
        ]
        revisions = torch.ones_like(beliefs)

        def revise(posterior: Posterior) -> Sequence[Block]:
            nonlocal revisions
            with torch.no_grad():
                sums = beliefs.new_zeros(2, *beliefs.shape)
                sums.index_add_(2, self.shared_kind, posterior.shared_evidence())
                for m, group in enumerate(groups):
                    sums.index_add_(2, group, posterior.own_evidence(m))
            revisions = (beliefs + revisions.detach() * sums[0]) / (beliefs + sums[1])
            revisions = revisions.clamp(max=_MOST_REVISION)
            return self.blocks(outputs, revisions)

        return propagate(self.blocks(outputs, revisions), self._sweeps(), revise, self.labels[0].learned)

    def _sweeps(self) -> int:
        """More labels of the rarer class let the posterior move further from the first sites."""
        rarer = sum(
            (m.labels.weights.sum() - (m.labels.values @ m.labels.weights).abs()) / 2 for m in self.members
        )
        return min(2 + round(math.log2(1 + float(torch.as_tensor(rarer).mean()) / 8)), 12)
