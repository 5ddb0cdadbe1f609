"""The work on families of related tables."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score

from experiments import corpus
from experiments.baselines import unstack
from experiments.leads._columns import on_scores
from experiments.leads._scores import DEFAULT, GIVEN_TIES
from experiments.protocol import show_labels
from experiments.runner import Row
from experiments.suites import Frames, Labels
from lpm_torch import LPMClassifier

_load = cache(corpus.load_related)


class FamilySplit(NamedTuple):
    """A family's tables. ``shown`` is ``truth`` with NaN in the hidden rows."""

    family: str
    X: Frames
    truth: Labels
    shown: Labels
    scored: list[str]

    def score(self, method: str, values: Labels) -> Row:
        """The mean AUC of the scored tables, in percent."""
        hidden = {name: np.isnan(self.shown[name]) for name in self.scored}
        areas = [roc_auc_score(self.truth[name][rows], values[name][rows]) for name, rows in hidden.items()]
        return {"method": method, "measure": "AUC", "score": 100 * np.mean(areas)}


def draw(problem: str, labels: str, split: int, rng: np.random.Generator) -> FamilySplit:
    """Label at most half of each table. With fewer labels in a target, each table is the target in turn."""
    X, truth = _load(problem)
    in_others, in_target = map(int, labels.split(","))
    scored = list(X) if in_others == in_target else [list(X)[split % len(X)]]
    counts = dict.fromkeys(X, in_others) | dict.fromkeys(scored, in_target)
    shown = {name: show_labels(y, min(counts[name], len(y) // 2), rng) for name, y in truth.items()}
    return FamilySplit(problem, X, truth, shown, scored)


def default(split: FamilySplit, classifier: Callable[..., LPMClassifier]) -> Iterator[Row]:
    """One fit to all the tables."""
    fitted = classifier().fit(split.X, split.shown)
    risks = {name: fitted.predict_proba(split.X[name], domain=name)[:, 1] for name in split.scored}
    yield split.score(DEFAULT, risks)


def _margins(columns: pd.DataFrame, labels: np.ndarray) -> np.ndarray:
    known = ~np.isnan(labels)
    if not known.any():
        return np.zeros(len(labels))
    return LogisticRegression(C=0.1).fit(columns[known], labels[known]).decision_function(columns)


def _pooled(X: Frames, y: Labels) -> Labels:
    """One regression on the union of the columns' scores and an indicator of each table."""
    tables = [on_scores(rows).assign(**{f"is {name}": 1.0}) for name, rows in X.items()]
    margins = _margins(pd.concat(tables).fillna(0.0), np.concatenate(list(y.values())))
    return unstack(margins.round(9), y)  # rounding errors must not rank rows about which nothing is known


def peers(split: FamilySplit) -> Iterator[Row]:
    """Regressions on each table alone and on all, and for reference one that is told which columns match."""
    alone = {name: _margins(on_scores(split.X[name]), split.shown[name]) for name in split.scored}
    yield split.score("logistic alone", alone)
    yield split.score("pooled logistic", _pooled(split.X, split.shown))
    tied = {}
    for name, rows in split.X.items():
        ties = corpus.ties(split.family, name)
        tied[name] = rows.rename(columns={column: f"tied {quantity}" for column, quantity in ties.items()})
    yield split.score(GIVEN_TIES, _pooled(tied, split.shown))
