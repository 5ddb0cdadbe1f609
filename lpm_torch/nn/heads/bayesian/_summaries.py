"""What the hyperprior is told of each quantity. Nothing here depends on the order or direction of columns."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from lpm_torch.functional._components import ridge
from lpm_torch.nn.heads.bayesian._union import Member, Union
from lpm_torch.nn.heads.kinds._curves import curve_values

COUNT = 28  # of the summaries of a quantity
_FEWEST, _MOST = 6.0, 600.0  # labels: the range over which the hyperprior was trained
_SITE_VARIANCE = 0.03  # of the intercepts, over that of the labels within a site


class Summaries(NamedTuple):
    """Of Q quantities, for T outputs."""

    inputs: Tensor  # (T, Q, COUNT)
    rarity: Tensor  # (T, 1) from 1 if the output's class is the rare one, to −1
    omitted: Callable[[Tensor], Tensor]  # what the slopes of some quantities gain if the others are left out


def _centred(values: Tensor, weights: Tensor, sites: Tensor) -> Tensor:
    """Rows ``(..., n, D)`` less their mean and a part of their site's, times the roots of their weights.

    That part makes the errors independent if the sites' intercepts vary as expected.
    """
    values = values - (weights @ values / weights.sum().clamp(min=1e-12)).unsqueeze(-2)
    if sites.any():
        counts = sites.bincount(weights).clamp(min=1e-12)
        sums = values.new_zeros(*values.shape[:-2], len(counts), values.shape[-1])
        part = (1 - (1 + _SITE_VARIANCE * counts).rsqrt()) / counts
        values = (
            values - sums.index_add_(-2, sites, values * (weights * part[sites]).unsqueeze(1))[..., sites, :]
        )
    return values * weights.sqrt().unsqueeze(1)


def _views(member: Member) -> Tensor:
    """``(6, n, D)``: the labelled rows as they are, and as ranks, raw values, bowls, gaps and factors."""
    (values, gaps, *_), columns = member.labelled, member.columns
    ranks = 12**0.5 * (torch.special.ndtr(values) - 0.5)
    raw = curve_values(columns.natural.unsqueeze(1), values)[:, 0].mT
    explained = member.labelled.latent() @ member.labelled.decoder
    return torch.stack([values, ranks, raw, ranks.square() * columns.bendable, gaps, explained])


def summarise(union: Union, couplings: Sequence[Tensor]) -> Summaries:
    """What the labels say of the union's quantities.

    Each quantity's correlations with the labels are pooled over the tables that have it, given their couplings.
    """
    traits, root = union.traits, union.root
    size, outputs = len(root), len(union.members[0].labels.values)
    products, squares = root.new_zeros(6, outputs, size), root.new_zeros(6, 1, size)
    variation, labels, total = root.new_zeros(outputs, size), root.new_zeros(size), root.new_zeros(outputs, 1)
    designs, residuals, count = [], [], 1e-12
    for member, by_site in zip(union.members, couplings, strict=True):
        place, sites = member.columns.quantity, member.of_labelled()
        coupling = by_site[sites]
        signs, weights = member.labels.values * coupling.sign(), member.labels.weights * coupling.square()
        views = _centred(_views(member), weights, sites)
        residuals.append(_centred(signs.mT, weights, sites))
        designs.append(root.new_zeros(len(weights), size).index_copy_(1, place, views[0]))
        products.index_add_(2, place, residuals[-1].mT @ views)
        squares.index_add_(2, place, views.square().sum(1, keepdim=True))
        variation[:, place] += residuals[-1].square().sum(0).unsqueeze(1)
        labels[place] += weights.sum()
        total += (member.labels.values @ (member.labels.weights * coupling)).unsqueeze(1)
        count += float(member.labels.weights @ coupling.abs())

    # Each correlation is a z-score from here on. The half keeps a rare flag from looking strong.
    scale = (labels.clamp(max=_MOST) / variation.clamp(min=1e-12)).sqrt()
    _, ranks, raw, bowls, gaps, factors = scale * products / (squares + 0.5).sqrt()
    penalty = 10 + sum(len(member.columns.quantity) for member in union.members) / len(union.members)
    design, errors = torch.cat(designs), torch.cat(residuals)
    slopes = ridge(design, errors, penalty)

    def omitted(place: Tensor) -> Tensor:
        kept = slopes[:, place]
        return 0 * kept if len(place) == size else ridge(design[:, place], errors, penalty) - kept

    given_others = scale * slopes * (labels + penalty) / labels.clamp(min=1).sqrt()
    crowd = ((root @ (root.mT @ root)) * root).sum(1).clamp(min=1)  # the number of columns like it
    smoothed = ranks @ root @ root.mT / crowd
    along_tails = (ranks @ traits.skew / traits.skew.norm().clamp(min=0.1)).unsqueeze(1)
    rarity, labels = -(2 * total / count).tanh(), labels.clamp(_FEWEST, _MOST)

    sizes = torch.stack([ranks, raw, bowls, gaps, factors, given_others, smoothed]).square().log1p()
    agreements = [smoothed, given_others, factors, traits.skew * rarity, traits.skew * along_tails / 2]
    others = [
        sizes[0].mean(0),
        2 * ranks.abs() / labels.sqrt(),
        ranks.abs() / ranks.abs().amax(1, keepdim=True).clamp(min=0.1),
        (labels / 60).log(),
        (total / count).abs(),
        root.new_tensor(math.log(min(outputs, 12)) / 2),
        crowd.log() / 2,
        union.leverage,
        root.square().sum(1),
        traits.skew.abs(),
        traits.kurtosis / 2,
        *traits[2:-1],
        traits.scale / 2,
    ]
    inputs = [*sizes, *((ranks * other).asinh() for other in agreements), *others]
    return Summaries(torch.stack(torch.broadcast_tensors(*inputs), -1), rarity, omitted)
