"""How far each table of a union follows the shared weights, or their opposite: the a of (H2), by (H4)."""

import torch
from torch import Tensor

from lpm_torch.functional._propagation import Block, Posterior, first_sites
from lpm_torch.nn.heads.bayesian._union import Member, Union

DEVIATION = 0.2  # the share of a matched weight's prior variance that is expected to be its table's own
_STRENGTH = 0.6  # the prior variance of the score in the plain model by which the tables are compared
_FOLLOWS = 1.7  # half the log odds that a table's labels run as those of the tables like it
_SIGNAL = 6.0  # the log odds that a table's labels are not noise


def _plain_block(member: Member) -> Block:
    """Slopes of equal prior variance, and an intercept of the table's own."""
    values, columns, outputs = member.labelled.values, member.columns, len(member.labels.values)
    variance = _STRENGTH * columns.present.to(values.dtype) / columns.present.sum().clamp(min=1)
    shared = (1 - DEVIATION) * columns.confidence.square() * variance
    own = torch.cat([variance - shared, variance.new_ones(1)]).expand(outputs, -1)
    design = torch.cat([values - member.scale.level, values.new_ones(len(values), 1)], 1)
    positions = torch.arange(len(variance), device=values.device)
    return Block(
        design, member.labels, 0 * own, own, shared.sqrt().expand(outputs, -1), positions, columns.quantity
    )


def _signal(block: Block) -> Tensor:
    """The probability that the labels depend on the columns. Many labels of noise would pin w to 0."""
    variance = block.variance.index_add(1, block.positions, block.loading.square())
    evidence = []
    for prior in (variance, variance.index_fill(1, block.positions, 0.0)):
        root, _, values = first_sites(block.likelihood).observe(block._replace(variance=prior))
        evidence.append(-values.square().sum() / 2 - root.diagonal(dim1=1, dim2=2).log().sum())
    return torch.sigmoid(evidence[0] - evidence[1] + _SIGNAL)


def infer_couplings(union: Union) -> Tensor:
    """``(M,)`` between −1 and 1: each table's expected sign, given the likeliest signs of the others."""
    members, like = union.members, union.root
    if len(members) == 1 or union.confounded:
        return like.new_ones(len(members))
    blocks = list(map(_plain_block, members))
    signal = torch.stack(list(map(_signal, blocks)))
    blocks = [block._replace(loading=block.loading * own) for block, own in zip(blocks, signal, strict=True)]
    agreement = Posterior(blocks, [first_sites(block.likelihood) for block in blocks]).agreement()
    reference = agreement.diagonal().argmax()  # only relative signs mean anything
    agreement.fill_diagonal_(0.0)

    # Before its labels are seen, a table is expected to follow the labelled ones that have most of its columns.
    measured = like.new_zeros(len(members), len(like))
    for row, member in zip(measured, members, strict=True):
        row[member.columns.quantity] = member.columns.confidence * member.columns.present
    labelled = like.new_tensor([len(member.labels.weights) > 0 for member in members])
    votes = ((measured @ measured.mT).square() + 1e-6).fill_diagonal_(0.0) * signal * labelled
    votes = votes / votes.sum(1, keepdim=True).clamp(min=1e-12)
    signs = torch.ones_like(signal)
    for _ in range(2 * len(members)):
        field = agreement @ signs + _FOLLOWS * (2 * votes @ signs).clamp(-1, 1)
        worst = (field * signs).argmin()
        if field[worst] * signs[worst] >= 0:
            break
        signs[worst] *= -1
    couplings = field.tanh()
    couplings[reference] = signs[reference]
    return couplings * signal
