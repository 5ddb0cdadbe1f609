"""Rows drawn from the model, which stand in for a checkpoint's tables when another table is added to it."""

from collections.abc import Collection, Mapping

import numpy as np
import torch

from lpm_torch.data.matching import Links
from lpm_torch.nn._factors import FactorModel
from lpm_torch.nn._scoring import forecast_rows
from lpm_torch.nn._tensors import to_numpy
from lpm_torch.nn.heads.bayesian._head import BayesianHead
from lpm_torch.nn.heads.bayesian._table import Table

_MOST_TABLES, _ROWS, _LEAST_ROWS = 12, 1536, 256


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
        targets = head.outcome.sample(forecast_rows(factors, head, rows, domain), generator)
        weights = np.full(len(rows), labels[domain] / len(rows))
        drawn = head.outcome.labels(targets, weights, head.outputs, rows)
        tables[domain] = Table(factors, domain, to_numpy(rows), to_numpy(rows), drawn)
    return tables
