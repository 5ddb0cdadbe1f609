"""Fitting the Bayesian head to the labels, once the factors are known."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from lpm_torch._checks import MAX_DOMAINS
from lpm_torch.data.matching import Links, Profile, match_columns
from lpm_torch.nn._factors import CHUNK_CELLS, FactorModel
from lpm_torch.nn._layout import Layout
from lpm_torch.nn._training import TrainingRows
from lpm_torch.nn.heads.bayesian._head import BayesianHead
from lpm_torch.nn.heads.bayesian._hyperprior import shipped
from lpm_torch.nn.heads.bayesian._inference import Hierarchy
from lpm_torch.nn.heads.bayesian._levels import Levels, infer_levels
from lpm_torch.nn.heads.bayesian._memory import DRAWS, Memory, widened
from lpm_torch.nn.heads.bayesian._stand_ins import stand_ins
from lpm_torch.nn.heads.bayesian._table import Table, Units
from lpm_torch.nn.heads.bayesian._union import Member, unite
from lpm_torch.nn.heads.bayesian._warnings import (
    warn_of_far_levels,
    warn_of_one_class_each,
    warn_of_reversals,
    warn_of_weak_links,
)
from lpm_torch.nn.heads.kinds._kmeans import evenly

_NAME_FREE_TRUST = 0.5  # in the correlation of an unrelated table's labels with its long tails
_TYPICAL_ROWS = 256
_MOST_LEARNED_LABELS = 500  # beyond the hyperprior's training, its sharpness fades to 1


def _confounded(tables: Iterable[Table]) -> bool:
    """Whether the labels differ between the tables and within none, as for cases beside controls."""
    labels = [table.labels.values for table in tables if len(table.labels.weights)]
    uniform = all((own == own[:, :1]).all() for own in labels)
    return uniform and any((own[:, 0] != labels[0][:, 0]).any() for own in labels)


def _match(head: BayesianHead, profiles: Mapping[int, Profile], trust_ties: bool) -> dict[int, Links]:
    """What each column of each domain measures. Domains that are not being fitted keep their links."""
    layout, earlier = head.layout, [domain for domain in head.memory if domain not in profiles]
    stored = [
        Profile.from_arrays(layout.matching_names(d), [array.numpy() for array in head.memory[d].profile])
        for d in earlier
    ]
    order = [*earlier, *profiles]
    slots = [np.array(layout.slots[layout.cells[domain]]) for domain in order]
    fixed = [np.array(layout.fixed_by_user(domain)) for domain in order]
    if trust_ties:
        tied = np.bincount(layout.slots) > 1
        fixed = [mine | tied[own] for mine, own in zip(fixed, slots, strict=True)]
    links = match_columns([*stored, *profiles.values()], slots, fixed, list(map(head.links, earlier)))
    return dict(zip(order, links, strict=True))


def _connected(links: Mapping[int, Links]) -> list[list[int]]:
    """The domains, gathered into the sets that common quantities connect."""
    quantity = np.unique(np.concatenate([own.quantity for own in links.values()]), return_inverse=True)[1]
    table = np.repeat(np.arange(len(links)), [len(own.quantity) for own in links.values()])
    size = len(links) + quantity.max() + 1
    graph = coo_array((np.ones(len(table)), (table, len(links) + quantity)), (size, size))
    count, component = connected_components(graph, directed=False)
    return [np.array(list(links))[component[: len(links)] == number].tolist() for number in range(count)]


def _along_tails(member: Member) -> Tensor:
    """``(T, 1)``: the correlation of a table's labels with its long tails."""
    signs, weights = member.labels.values, member.labels.weights
    along = member.labelled.values @ member.columns.tails
    along = along - weights @ along / weights.sum().clamp(min=1e-12)
    return (
        signs @ (weights * along) / ((weights @ along.square() + 4) * (weights.sum() + 4)).sqrt()
    ).unsqueeze(1)


def _name_free_slopes(layout: Layout, members: Mapping[int, Member]) -> dict[int, Tensor]:
    """The slope along each table's tails that the others' labels suggest, as far as it has no matches."""
    correlations = torch.stack(list(map(_along_tails, members.values())))
    shares = correlations.new_tensor([layout.match and not layout.kept_apart(d) for d in members]).view(
        -1, 1, 1
    )
    worth = shares * torch.stack([own.labels.weights.sum().sqrt() for own in members.values()]).view(-1, 1, 1)
    others = ((worth * correlations).sum(0) - worth * correlations) / (worth.sum(0) - worth).clamp(min=1.0)
    slopes = zip(members.items(), _NAME_FREE_TRUST * others * shares, strict=True)
    return {domain: slope * (1 - own.columns.overlap) for (domain, own), slope in slopes}


def _posterior(hierarchy: Hierarchy, fitted: Sequence[int], outputs: int) -> list[list[Tensor]]:
    """For each ``fitted`` member: its weights' mean, an ordinary row's variance, the draws and the final prior.

    Last come the parameters of its likelihood.
    """
    samples = [hierarchy.members[m].sample for m in fitted]
    rows = [sample.take(evenly(sample.values, _TYPICAL_ROWS)) for sample in samples]
    typical = [hierarchy.features[m](own) for m, own in zip(fitted, rows, strict=True)]
    absent = [m for m in range(len(hierarchy.members)) if m not in fitted]
    step = max(CHUNK_CELLS // sum(max(len(d), _TYPICAL_ROWS) * d.shape[1] for d in hierarchy.designs), 1)
    results: list[list[tuple[Tensor, ...]]] = [[] for _ in fitted]
    generator = torch.Generator().manual_seed(0)
    for start in range(0, outputs, step):  # so that memory does not grow with the classes
        posterior = hierarchy.infer(slice(start, start + step))
        draws = posterior.draws(DRAWS, generator)
        for m, design, result in zip(fitted, typical, results, strict=True):
            prior = posterior.conditional_prior(m, absent).transpose(0, 1)
            variance, learned = (
                posterior.variance(m, design).mean(1),
                posterior.blocks[m].likelihood.parameters,
            )
            result.append((posterior.mean(m), variance, draws[m], prior, learned))
    return [list(map(torch.cat, zip(*result, strict=True))) for result in results]


def _store(
    head: BayesianHead, hierarchy: Hierarchy, domains: Mapping[int, int]
) -> Iterator[tuple[int, list[Tensor]]]:
    """Give the head the weights of ``{member: domain}``. Yields each domain and the first fields of its memory."""
    results = _posterior(hierarchy, list(domains), head.outputs)
    for (m, domain), (mean, variance, draws, prior, learned) in zip(domains.items(), results, strict=True):
        features, cells = hierarchy.features[m], head.layout.cells[domain]
        head.scale[cells] = torch.stack(hierarchy.members[m].scale[:3], 1)
        head.gate[cells], head.effect[cells] = 1.0, 0.0
        doubt, sharpness = head.outcome.calibration(features.doubt[:, 0], features.sharpness[:, 0])
        reach = (_MOST_LEARNED_LABELS / hierarchy.members[m].labels.weights.sum()).clamp(max=1)
        head.uncertainty[domain], head.sharpness[domain] = doubt * variance, sharpness**reach
        head.outcome.store(domain, learned)
        for number, kind in enumerate(features.kinds):
            kind.store(domain, features.priors[number], mean[:, features.kind == number].mT)
        places = torch.stack([features.kind, torch.cat([own.chosen for own in features.priors])])
        keys = torch.zeros_like(features.key).index_copy(0, hierarchy.positions[m], hierarchy.shared[m])
        keys = keys * MAX_DOMAINS + min(domains.values())  # unlike those of any other union
        yield domain, [places, widened(draws, head.outcome.widening), prior.permute(1, 2, 0), keys]


def _description(table: Table, links: Links, levels: Levels) -> list[Tensor]:
    """The fields of a memory from ``links`` to ``labels``."""
    matched = [torch.from_numpy(array).double() for array in (np.stack(links), levels.shared)]
    return [*matched, torch.stack(table.units), table.labels.weights.sum()]


def fit_head(head: BayesianHead, factors: FactorModel, training: Mapping[int, TrainingRows]) -> None:
    """Set the head for these domains, leaving the others as they are."""
    layout, tables, profiles = head.layout, {}, {}
    for domain, rows in training.items():
        labels = head.outcome.labels(rows.targets, rows.weights, head.outputs, factors.offset)
        tables[domain] = Table(factors, domain, rows.sample, rows.labelled, labels)
        names = layout.matching_names(domain)
        profiles[domain] = Profile.of(names, rows.sample, rows.labelled, labels.values.mT.numpy(force=True))
    confounded = _confounded(
        tables.values()
    )  # then the tables are meant to differ, and that is no sign of a fault
    links = _match(head, profiles, confounded)
    units = [tables[d].units if d in tables else Units(*head.memory[d].units) for d in links]
    levels = dict(zip(links, infer_levels(units, list(links.values()), confounded), strict=True))
    tables |= stand_ins(head, factors, links, training)

    groups = _connected({domain: links[domain] for domain in tables})
    unions = [unite([tables[d] for d in g], [links[d] for d in g], [levels[d] for d in g]) for g in groups]
    members = {
        d: own
        for g, union in zip(groups, unions, strict=True)
        for d, own in zip(g, union.members, strict=True)
    }
    name_free = _name_free_slopes(layout, members)
    for group, union in zip(groups, unions, strict=True):
        if fitted := {m: domain for m, domain in enumerate(group) if domain in training}:
            union = union._replace(confounded=confounded and _confounded(tables[d] for d in group))
            hierarchy = Hierarchy(union, head.kinds, shipped(), [name_free[domain] for domain in group])
            for domain, fields in _store(head, hierarchy, fitted):
                fields += _description(tables[domain], links[domain], levels[domain])
                profile = [torch.from_numpy(array) for array in profiles[domain].arrays()]
                head.memory[domain] = Memory._make([*(field.cpu() for field in fields), profile])
    for domain in links.keys() - training.keys():  # an added table may have come to share their levels
        shared = head.memory[domain].shared_levels.maximum(torch.from_numpy(levels[domain].shared))
        head.memory[domain] = head.memory[domain]._replace(shared_levels=shared)
    head.align(factors, {d: (members[d].sample, members[d].labelled, members[d].labels) for d in training})
    labelled = [domain for domain, memory in head.memory.items() if memory.labels > 0]
    if confounded:
        warn_of_one_class_each([layout.names[domain] for domain in labelled if domain in training])
    warn_of_weak_links(layout, training, labelled, links)
    warn_of_reversals(layout, training, links)
    warn_of_far_levels(layout, training, labelled, links, levels)
