"""An episode labels a few rows of a problem, and scores the posterior on others."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from experiments.prior._problems import Problem
from experiments.splits import labelled_rows
from lpm_torch.functional._probit import class_log_probabilities
from lpm_torch.nn.heads.bayesian._hyperprior import Hyperprior
from lpm_torch.nn.heads.bayesian._inference import Hierarchy
from lpm_torch.nn.heads.bayesian._labels import signs_of
from lpm_torch.nn.heads.kinds._base import Kind

_FEWEST_ROWS = 15  # of a class
_QUERIES, _MOST_CLASSES = 192, 7
_WORST_LOSS = 8.0  # of one row


class Episode(NamedTuple):
    """The class of each row, the rows whose class is shown, and those that are scored."""

    targets: np.ndarray
    known: np.ndarray
    queried: np.ndarray


def _log_uniform(low: float, high: float, rng: np.random.Generator) -> int:
    return int(np.exp(rng.uniform(np.log(low), np.log(high))))


def _two_classes(problem: Problem, rng: np.random.Generator) -> Episode | None:
    """Cut the outcome afresh, or split its classes in two."""
    outcome = problem.outcome
    if not problem.ordered:
        targets = (rng.random(outcome.max() + 1) < 0.4)[outcome].astype(int)
    else:
        cut = np.quantile(outcome, rng.uniform(0.15, 0.9))
        targets = (outcome >= cut if cut == outcome.max() else outcome > cut).astype(int)
    if np.bincount(targets, minlength=2).min() < _FEWEST_ROWS:
        return None
    count = min(_log_uniform(10, 500 if rng.random() < 0.4 else 150, rng), 2 * len(targets) // 3)
    known = labelled_rows(targets, count, rng)
    return Episode(targets, np.flatnonzero(known), rng.permutation(np.flatnonzero(~known))[:_QUERIES])


def _many_classes(problem: Problem, rng: np.random.Generator) -> Episode:
    """Label equally many rows of some of the classes, and score equally many."""
    classes = rng.permutation(problem.outcome.max() + 1)[:_MOST_CLASSES]
    each, targets = _log_uniform(2, 30, rng), np.full(len(problem.outcome), -1)
    known, queried = [], []
    for number, value in enumerate(classes):
        members = rng.permutation(np.flatnonzero(problem.outcome == value))
        count, targets[members] = min(each, len(members) // 2), number
        known.append(members[:count])
        queried.append(members[count:][: _QUERIES // len(classes)])
    return Episode(targets, np.concatenate(known), np.concatenate(queried))


def draw(problem: Problem, rng: np.random.Generator) -> Episode | None:
    """An episode, or None if the draw left a class with too few rows."""
    return (
        _two_classes(problem, rng) if problem.ordered or rng.random() < 0.25 else _many_classes(problem, rng)
    )


def scores(problem: Problem, episode: Episode, kinds: Mapping[str, Kind], hyperprior: Hyperprior) -> Tensor:
    """``(queried, outputs)``: the probit scores that a fit to the known rows would give."""
    (targets, known, queried), (whole,) = episode, problem.union.members
    outputs, like = targets.max() + 1 if targets.max() > 1 else 1, problem.union.root
    labels = signs_of(targets[known], np.ones(len(known)), outputs, like)
    member = whole._replace(labelled=whole.labelled.take(torch.from_numpy(known)), labels=labels)
    hierarchy = Hierarchy(
        problem.union._replace(members=[member]), kinds, hyperprior, like.new_zeros(outputs, 1)
    )
    posterior, (features,) = hierarchy.infer(), hierarchy.features
    design = features(whole.labelled.take(torch.from_numpy(queried)))
    uncertainty = features.doubt[:, 0] * posterior.variance(0, design[::4]).mean(1)
    return design @ posterior.mean(0).mT / (1 + uncertainty).sqrt()


def losses(scores: Tensor, episode: Episode) -> tuple[Tensor, Tensor]:
    """The log-loss, and a smooth share of the pairs of rows that are ranked in the wrong order."""
    log_probabilities = class_log_probabilities(scores)
    truth = torch.from_numpy(episode.targets[episode.queried])
    log_loss = -log_probabilities.gather(1, truth.unsqueeze(1)).clamp(min=-_WORST_LOSS).mean()
    rankings = scores if scores.shape[1] == 1 else log_probabilities - log_probabilities.logsumexp(0)
    wrong = []
    for number, ranking in enumerate(rankings.mT, start=scores.shape[1] == 1):
        margins = ranking[truth == number].unsqueeze(1) - ranking[truth != number]
        wrong.append((-3 * margins / ranking.std().clamp(min=1e-3)).sigmoid().sum() / max(margins.numel(), 1))
    return log_loss, torch.stack(wrong).mean()
