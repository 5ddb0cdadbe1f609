"""The works: their problems, their numbers of labels and of splits, and what is fitted."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from experiments import corpus
from experiments.leads import _asking, _outcomes, _related, _single, _sites
from experiments.runner import Row, grid
from lpm_torch import LPMClassifier


class Work(NamedTuple):
    """How a split is drawn from the problem, the labels and its number, and how each part scores it.

    ``splits`` gives, for each collection and kind of problem, the number of splits at each number of labels.
    """

    splits: Mapping[tuple[str, str], Mapping[str, int]]
    draw: Callable[[str, str, int, np.random.Generator], Any]
    default: Callable[[Any, Callable[..., LPMClassifier]], Iterator[Row]]
    peers: Callable[[Any], Iterator[Row]]


_BY_CLASS = {"3 a class": 3, "20 a class": 3}

WORKS: Mapping[str, Work] = {
    "lone": Work(
        {("corpus", "binary"): {"20": 4, "100": 2, "400": 2}},
        _single.draw_lone,
        _single.lone_default,
        _single.lone_peers,
    ),
    "classes": Work(
        {("corpus", "multiclass"): _BY_CLASS}, _single.draw, _single.default, _single.class_peers
    ),
    "wide": Work(
        {("wide", "binary"): {"20": 3, "100": 3}, ("wide", "multiclass"): _BY_CLASS},
        _single.draw,
        _single.default,
        _single.wide_peers,
    ),
    "related": Work(
        {("related", "binary"): {"20, 20": 6, "100, 6": 6, "100, 0": 6}},
        _related.draw,
        _related.default,
        _related.peers,
    ),
    "sites": Work({("sites", "binary"): {"10 a site": 3}}, _sites.draw, _sites.default, _sites.peers),
    "unseen": Work({("sites", "binary"): {"150": 3}}, _sites.draw_new, _sites.default_new, _sites.peers_new),
    "outcomes": Work(
        {
            ("corpus", kind): {f"20 {labels}": 2, f"100 {labels}": 2}
            for kind, labels in (("ordinal", "grades"), ("continuous", "amounts"), ("survival", "times"))
        },
        _outcomes.draw,
        _outcomes.default,
        _outcomes.peers,
    ),
    "asking": Work({("corpus", "binary"): {"30 more": 2}}, _asking.draw, _asking.default, _asking.peers),
}


def _problems(collection: str, kind: str, held_out: bool) -> list[str]:
    if collection == "related":
        return corpus.families()
    if collection == "sites":
        return corpus.site_problems(held_out)
    entries = [entry for entry in corpus.entries() if (entry.collection, entry.kind) == (collection, kind)]
    return [entry.name for entry in entries if entry.held_out or not held_out]


def list_jobs(work: str, held_out: bool, quick: bool) -> list[Row]:
    """Each problem, number of labels and split. A quick run has one split of one problem of each kind."""
    jobs = []
    for (collection, kind), splits in WORKS[work].splits.items():
        problems = _problems(collection, kind, held_out)[: 1 if quick else None]
        for labels, count in splits.items():
            jobs += grid(labels=[labels], problem=problems, split=range(1 if quick else count))
    return jobs
