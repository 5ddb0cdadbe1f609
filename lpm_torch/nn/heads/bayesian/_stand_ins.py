"""Rows drawn from the model, which stand in for a checkpoint's tables when another table is added to it."""

from collections.abc import Collection, Mapping

import numpy as np
import torch
from torch import Tensor

from lpm_torch.data.matching import Links
from lpm_torch.nn._factors import FactorModel
from lpm_torch.nn._scoring import forecast_rows
from lpm_torch.nn._tensors import to_numpy
from lpm_torch.nn.heads.bayesian._head import BayesianHead
from lpm_torch.nn.heads.bayesian._table import Table
from lpm_torch.nn.outcomes._base import Forecast

_MOST_TABLES, _ROWS, _LEAST_ROWS = 12, 6144, 256
_MOST_SHRINKAGE = 3.0


def _unshrunk(head: BayesianHead, factors: FactorModel, rows: Tensor, domain: int) -> Forecast:
    """The forecast without the prior's pull, which the new fit will add again."""
    forecast = forecast_rows(factors, head, rows, domain)
    if not len(head.memory[domain].draws):
        return forecast
    draws = head.forecast_draws(factors.believe(rows[:_LEAST_ROWS], domain))
    noise, doubt = draws.spread[0], draws.scores.var(0).mean(0)
    scores = forecast.scores * forecast.spread / noise
    signal, mean = torch.var_mean(scores, 0)
    shrinkage = ((1 + doubt / signal.clamp(min=1e-12)) / head.sharpness[domain]).clamp(max=_MOST_SHRINKAGE)
    level = mean * ((1 + shrinkage.square() * signal) / (1 + signal)).sqrt()  # keeps each class's rate
    return Forecast(domain, level + shrinkage * (scores - mean), lambda: noise.expand_as(scores))


def stand_ins(
    head: BayesianHead, factors: FactorModel, links: Mapping[int, Links], added: Collection[int]
) -> dict[int, Table]:
    """The labelled tables that have most to teach the ``added`` ones. Their labels weigh as the real ones did."""
    wanted = np.concatenate([links[domain].quantity for domain in added])
    labels = {
        d: float(memory.labels) for d, memory in head.memory.items() if d not in added and memory.labels > 0
    }
    worth = {d: (1 + np.isin(links[d].quantity, wanted).sum()) * count**0.5 for d, count in labels.items()}
    sources, tables = sorted(worth, key=lambda domain: -worth[domain])[:_MOST_TABLES], {}
    generator = torch.Generator(factors.offset.device).manual_seed(0)
    for domain in sources:
        rows = factors.sample(max(_ROWS // len(sources), _LEAST_ROWS), domain, generator)
        targets = head.outcome.sample(_unshrunk(head, factors, rows, domain), generator)
        weights = np.full(len(rows), labels[domain] / len(rows))
        drawn = head.outcome.labels(targets, weights, head.outputs, rows)
        tables[domain] = Table(factors, domain, to_numpy(rows), to_numpy(rows), drawn)
    return tables
