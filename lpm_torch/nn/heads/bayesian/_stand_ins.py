"""Rows drawn from the model, which stand in for a checkpoint's tables when another table is added to it."""

from collections.abc import Collection, Mapping

import numpy as np
import torch

from lpm_torch.data.matching import Links
from lpm_torch.functional._probit import class_probabilities
from lpm_torch.nn._factors import FactorModel
from lpm_torch.nn._tensors import to_numpy
from lpm_torch.nn.heads.bayesian._head import BayesianHead
from lpm_torch.nn.heads.bayesian._labels import signs_of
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
        scores = factors.map_rows(head, rows, domain, head.row_cost(rows.shape[1]))
        targets = torch.multinomial(class_probabilities(scores), 1, generator=generator)[:, 0].cpu().numpy()
        signs = signs_of(targets, np.full(len(rows), labels[domain] / len(rows)), head.outputs, rows)
        tables[domain] = Table(factors, domain, to_numpy(rows), to_numpy(rows), signs)
    return tables
