"""The classifier with no arguments: on all tables, on each alone, and with meaningless column names."""

import string
import warnings
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from experiments.baselines import logistic
from experiments.protocol import Budget, Split
from experiments.runner import Row
from experiments.suites import Frames, Labels
from lpm_torch import LPMClassifier

DEFAULT, ALONE = "default", "default, each table alone"
SCRAMBLED, SCRAMBLED_ALONE = "default, names scrambled", "default, names scrambled, target alone"
PROBE, CARRIED_PROBE = "logistic on `transform`", "logistic on `transform`, fitted on another table"
PROBE_LABELS = 100


def fit(X: Frames, y: Labels) -> LPMClassifier:
    """Fit the default, without the advice that it gives about tables with so few labels."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return LPMClassifier().fit(X, y)


def predict(classifier: LPMClassifier, X: Frames, names: Iterable[str]) -> Labels:
    """The probability of class 1 for each row of the tables ``names``."""
    return {name: classifier.predict_proba(X[name], domain=name)[:, 1] for name in names}


def _probes(classifier: LPMClassifier, split: Split) -> Iterator[Row]:
    """Logistic regression on the latent coordinates, fitted to the table's own labels or to the next one's."""
    latent = {name: np.asarray(classifier.transform(rows, domain=name)) for name, rows in split.X.items()}
    probes = []
    for name, labels in split.shown.items():
        known = ~np.isnan(labels)
        probes.append(logistic(0.1).fit(latent[name][known], labels[known]))
    for method, shift in ((PROBE, 0), (CARRIED_PROBE, 1))[: len(probes)]:
        pairs = zip(latent, probes[shift:] + probes[:shift], strict=True)
        yield from split.scores(
            method, {name: probe.predict_proba(latent[name])[:, 1] for name, probe in pairs}
        )


def together(rng: np.random.Generator, suite: str, labels: Budget, split: Split) -> Iterator[Row]:
    """One fit to all the tables, and with enough labels the probes of its latent space."""
    classifier = fit(split.X, split.shown)
    yield from split.scores(DEFAULT, predict(classifier, split.X, split.scored))
    if labels == PROBE_LABELS:
        yield from _probes(classifier, split)


def _each_alone(split: Split) -> Labels:
    fits = {name: fit({name: split.X[name]}, {name: split.shown[name]}) for name in split.scored}
    return {name: predict(classifier, split.X, [name])[name] for name, classifier in fits.items()}


def alone(rng: np.random.Generator, suite: str, labels: Budget, split: Split) -> Iterator[Row]:
    """A fit of its own for each scored table."""
    return split.scores(ALONE, _each_alone(split))


def scramble(frame: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Shuffle the columns, and name each with ten random letters."""
    letters = rng.choice(list(string.ascii_lowercase), (frame.shape[1], 10))
    return frame.iloc[:, rng.permutation(frame.shape[1])].set_axis(list(map("".join, letters)), axis=1)


def scrambled(rng: np.random.Generator, suite: str, labels: Budget, split: Split) -> Iterator[Row]:
    """The joint fit and the target's own, when neither names nor order say which columns correspond."""
    split = split._replace(X={name: scramble(frame, rng) for name, frame in split.X.items()})
    yield from split.scores(SCRAMBLED, predict(fit(split.X, split.shown), split.X, split.scored))
    yield from split.scores(SCRAMBLED_ALONE, _each_alone(split))
