"""The work asking: labels that the model suggests, against as many random ones."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score

from experiments.leads._scores import DEFAULT
from experiments.leads._single import load
from experiments.runner import Row
from experiments.splits import labelled_rows
from lpm_torch import LPMClassifier

_START, _POOL, _BATCH = 10, 300, 5


class AskingSplit(NamedTuple):
    """Labels come from the first half of the rows, and the second half is scored."""

    X: pd.DataFrame
    truth: np.ndarray
    start: np.ndarray  # the rows that are labelled at first
    pool: np.ndarray  # the rows that may be asked for
    random: np.ndarray  # those of them that chance would add

    def fit(self, classifier: Callable[..., LPMClassifier], known: np.ndarray) -> LPMClassifier:
        """The model of all rows, with the labels of the ``known`` ones."""
        shown = np.full(len(self.truth), np.nan)
        shown[known] = self.truth[known]
        return classifier().fit(self.X, shown)

    def score(self, method: str, model: LPMClassifier) -> Row:
        """AUC in percent."""
        half = len(self.truth) // 2
        auc = roc_auc_score(self.truth[half:], model.predict_proba(self.X[half:])[:, 1])
        return {"method": method, "measure": "AUC", "score": 100 * auc}


def draw(problem: str, labels: str, split: int, rng: np.random.Generator) -> AskingSplit:
    """``labels`` starts with the number to add."""
    X, truth = load(problem)
    half = len(truth) // 2
    start, pool = np.flatnonzero(labelled_rows(truth[:half], _START, rng)), rng.permutation(half)[:_POOL]
    return AskingSplit(
        X, truth, start, pool, rng.permutation(np.setdiff1d(pool, start))[: int(labels.split()[0])]
    )


def default(split: AskingSplit, classifier: Callable[..., LPMClassifier]) -> Iterator[Row]:
    """Fit, label a batch of suggested rows, and fit again."""
    known = split.start
    for _ in range(len(split.random) // _BATCH):
        free = np.setdiff1d(split.pool, known)
        known = np.r_[known, free[split.fit(classifier, known).suggest(split.X.iloc[free], n=_BATCH)]]
    yield split.score(DEFAULT, split.fit(classifier, known))


def peers(split: AskingSplit) -> Iterator[Row]:
    """The same model with random labels."""
    yield split.score("random labels", split.fit(LPMClassifier, np.r_[split.start, split.random]))
