"""The works on one table: lone, classes and wide."""

from collections.abc import Callable, Iterator
from functools import cache

import numpy as np
import pandas as pd
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.svm import SVC

from experiments import corpus
from experiments.leads._columns import on_own_scales, on_scores, standardised
from experiments.leads._scores import DEFAULT, TableSplit
from experiments.peers import forest
from experiments.runner import Row
from experiments.splits import labelled_rows
from lpm_torch import LPMClassifier


@cache
def load(problem: str) -> tuple[pd.DataFrame, np.ndarray]:
    """The features and the labels of a single table."""
    return corpus.load(next(entry for entry in corpus.entries() if entry.name == problem))


def draw_lone(problem: str, labels: str, split: int, rng: np.random.Generator) -> TableSplit:
    """Label at most two thirds of the rows."""
    X, truth = load(problem)
    return TableSplit(X, truth, labelled_rows(truth, min(int(labels), 2 * len(truth) // 3), rng))


def draw(problem: str, labels: str, split: int, rng: np.random.Generator) -> TableSplit:
    """Label at most half of the rows, or of each class. Classes are numbered in order of appearance."""
    X, classes = load(problem)
    truth, count = pd.factorize(classes)[0], int(labels.split()[0])
    if not labels.endswith("a class"):
        return TableSplit(X, truth, labelled_rows(truth, min(count, len(truth) // 2), rng))
    known = np.zeros(len(truth), dtype=bool)
    for value in np.unique(truth):
        members = rng.permutation(np.flatnonzero(truth == value))
        known[members[: min(count, len(members) // 2)]] = True
    return TableSplit(X, truth, known)


def lone_default(split: TableSplit, classifier: Callable[..., LPMClassifier]) -> Iterator[Row]:
    """The default's score and log-loss."""
    yield split.score_with_loss(DEFAULT, classifier().fit(split.X, split.shown).predict_proba(split.X))


def default(split: TableSplit, classifier: Callable[..., LPMClassifier]) -> Iterator[Row]:
    """The default's score."""
    yield split.score(DEFAULT, classifier().fit(split.X, split.shown).predict_proba(split.X))


def lone_peers(split: TableSplit) -> Iterator[Row]:
    """Regressions, forests, and the mean of one of each."""
    columns, scores = standardised(split.X), on_scores(split.X)
    predictions = {
        "logistic": split.predict(LogisticRegression(C=0.1), columns),
        "logistic on scores": split.predict(LogisticRegression(C=0.1), scores),
        "random forest": split.predict(forest(), columns),
        "extra trees": split.predict(forest(ExtraTreesClassifier), scores),
    }
    predictions["forest + logistic"] = (predictions["random forest"] + predictions["logistic on scores"]) / 2
    for method, probabilities in predictions.items():
        yield split.score_with_loss(method, probabilities)


def class_peers(split: TableSplit) -> Iterator[Row]:
    """Multinomial regressions and a forest."""
    columns = standardised(split.X)
    yield split.score("logistic", split.predict(LogisticRegression(max_iter=500), columns))
    yield split.score(
        "logistic on scores", split.predict(LogisticRegression(max_iter=500), on_scores(split.X))
    )
    yield split.score("random forest", split.predict(forest(), columns))


def wide_peers(split: TableSplit) -> Iterator[Row]:
    """A regression and an RBF SVC, on standardised columns and on their own scales, and extra trees."""
    columns = standardised(split.X)
    for suffix, rows in (("", columns), (" on own scales", on_own_scales(split.X))):
        for method, peer in (("logistic", LogisticRegression(C=0.1, max_iter=500)), ("RBF SVC", SVC(C=10))):
            yield split.score(method + suffix, split.predict(peer, rows, "decision_function"))
    yield split.score("extra trees", split.predict(ExtraTreesClassifier(200, random_state=0), columns))
