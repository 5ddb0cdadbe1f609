"""How far each table of a union follows the shared weights, or their opposite: the a of (H2), by (H4)."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from lpm_torch.functional._propagation import Block, Posterior, first_sites
from lpm_torch.nn.heads.bayesian._union import Member, Union

DEVIATION = 0.2  # the share of a matched weight's prior variance that is expected to be its table's own
_STRENGTH = 0.6  # the prior variance of the score in the plain model by which the tables are compared
_FOLLOWS = 1.7  # half the log odds that a table's labels run as those of the tables like it
_SIGNAL = 6.0  # the log odds that a table's labels are not noise


def _plain_blocks(member: Member) -> Iterator[Block]:
    """Slopes of equal prior variance, and an intercept of each site's own."""
    values, columns, outputs = member.labelled.values, member.columns, len(member.labels.values)
    variance = _STRENGTH * columns.present.to(values.dtype) / columns.present.sum().clamp(min=1)
    shared = (1 - DEVIATION) * columns.confidence.square() * variance
    own = torch.cat([variance - shared, variance.new_ones(1)])
    design = torch.cat([values - member.scale.level, values.new_ones(len(values), 1)], 1)
    positions = torch.arange(len(variance), device=values.device)
    for sites, rows, labels in member.batches():
        apart, loading = (part.expand(outputs, len(sites), -1) for part in (own, shared.sqrt()))
        yield Block(design[rows], labels, 0 * apart, apart, loading, positions, columns.quantity)


def _signal(block: Block) -> Tensor:
    """``(S,)``: the probability that the labels depend on the columns. Many labels of noise would pin w to 0."""
    variance = block.variance.index_add(2, block.positions, block.loading.square())
    evidence = []
    for prior in (variance, variance.index_fill(2, block.positions, 0.0)):
        root, _, values = first_sites(block.likelihood).observe(block._replace(variance=prior))
        evidence.append(-values.square().sum((0, 2, 3)) / 2 - root.diagonal(dim1=2, dim2=3).log().sum((0, 2)))
    return torch.sigmoid(evidence[0] - evidence[1] + _SIGNAL)


def _votes(union: Union, signal: Tensor) -> Tensor:
    """``(M, M)``: how far each table is expected to follow each labelled one, by their common columns."""
    members = union.members
    measured = signal.new_zeros(len(members), len(union.root))
    for row, member in zip(measured, members, strict=True):
        row[member.columns.quantity] = member.columns.confidence * member.columns.present
    of_site = [m for m, member in enumerate(members) for _ in member.sites.measured]
    labelled = torch.cat([member.site_labels() for member in members]) > 0
    likeness = ((measured @ measured.mT).square() + 1e-6)[of_site][:, of_site]
    votes = likeness.fill_diagonal_(0.0) * signal * labelled
    return votes / votes.sum(1, keepdim=True).clamp(min=1e-12)


def infer_couplings(union: Union) -> Sequence[Tensor]:
    """For each site of each member, from −1 to 1: its expected sign, given the likeliest signs of the others."""
    members, sizes = union.members, [len(member.sites.measured) for member in union.members]
    if sum(sizes) == 1 or union.confounded:
        return union.root.new_ones(sum(sizes)).split(sizes)
    blocks = [block for member in members for block in _plain_blocks(member)]
    signals = list(map(_signal, blocks))
    blocks = [
        block._replace(loading=block.loading * own[:, None])
        for block, own in zip(blocks, signals, strict=True)
    ]
    agreement = Posterior(blocks, [first_sites(block.likelihood) for block in blocks]).agreement()
    batched = [sum(sizes[:m]) + sites for m, member in enumerate(members) for sites, _, _ in member.batches()]
    order = torch.cat(batched).argsort()
    agreement, signal = agreement[order][:, order], torch.cat(signals)[order]
    reference = agreement.diagonal().argmax()  # only relative signs mean anything
    agreement.fill_diagonal_(0.0)

    votes, follows = _votes(union, signal), _FOLLOWS - math.log(union.unlikeness()) / 2
    signs = torch.ones_like(signal)
    for _ in range(2 * len(signs)):
        field = agreement @ signs + follows * (2 * votes @ signs).clamp(-1, 1)
        worst = (field * signs).argmin()
        if field[worst] * signs[worst] >= 0:
            break
        signs[worst] *= -1
    couplings = field.tanh()
    couplings[reference] = signs[reference]
    return (couplings * signal).split(sizes)
