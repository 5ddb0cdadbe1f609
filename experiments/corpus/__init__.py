"""Real public tables, on which a prior is trained and the default is measured.

======= ===========================================================================================
corpus  Single tables with two classes, more classes, grades, amounts or censored times
wide    Single tables of genes, spectra, pixels, words and embeddings
related Families of tables that ask one question under their own column names. Only for measuring
sites   Tables with the same columns at many sites. Only for measuring
======= ===========================================================================================

A table is read from ``$LPM_DATA_DIR/COLLECTION/NAME.csv.gz``. Without that file it is rebuilt from its
original, which needs the extra ``corpus``. The files of ``recipes/`` credit those who collected and labelled
the data. The choices of outcomes, rows and columns, and the ties between columns, are model-labelled.
"""

import hashlib
from typing import NamedTuple

import numpy as np
import pandas as pd

from experiments.corpus._recipes import listed
from experiments.corpus._tables import table

__all__ = ["Entry", "entries", "families", "load", "load_related", "load_sites", "site_problems", "ties"]


class Entry(NamedTuple):
    """A single table.

    ``collection`` is corpus or wide, and ``kind`` is binary, multiclass, ordinal, continuous or survival.
    Tables of one ``source`` come from one study and can share rows, so they are ``held_out`` together.
    """

    name: str
    collection: str
    kind: str
    source: str
    held_out: bool


def entries() -> list[Entry]:
    """The tables of corpus, then those of wide. Every fourth source, in order of SHA-256, is held out."""
    rows = [(collection, row) for collection in ("corpus", "wide") for row in listed(collection)]
    sources = {row["source"] for _, row in rows}
    held_out = sorted(sources, key=lambda source: hashlib.sha256(source.encode()).hexdigest())[::4]
    return [
        Entry(row["name"], collection, row["kind"], row["source"], row["source"] in held_out)
        for collection, row in rows
    ]


def load(entry: Entry) -> tuple[pd.DataFrame, np.ndarray]:
    """The features, with text as categories, and the labels.

    The labels of a survival table are times, and its column ``event`` is 1 if observed and 0 if censored.
    """
    return table(entry.collection, entry.name)


def families() -> list[str]:
    """The names of the families of related tables."""
    return list(dict.fromkeys(row["name"].partition("/")[0] for row in listed("related")))


def load_related(family: str) -> tuple[dict[str, pd.DataFrame], dict[str, np.ndarray]]:
    """The features and the labels (0 or 1) of each table of a family, in alphabetical order."""
    if family not in families():
        raise ValueError(f"There is no family {family!r}. Choose from: {', '.join(families())}.")
    paths = sorted(row["name"] for row in listed("related") if row["name"].startswith(f"{family}/"))
    tables = {path.partition("/")[2]: table("related", path) for path in paths}
    return {name: X for name, (X, _) in tables.items()}, {name: y for name, (_, y) in tables.items()}


def ties(family: str, name: str) -> dict[str, str]:
    """The quantity that each column of a table measures, if another table of its family measures it too."""
    return {row["column"]: row["quantity"] for row in listed("ties") if row["table"] == f"{family}/{name}"}


def site_problems(held_out: bool = False) -> list[str]:
    """The names of the tables with many sites, or of those that are held out."""
    return [row["name"] for row in listed("sites") if row["held_out"] or not held_out]


def load_sites(name: str) -> tuple[pd.DataFrame, np.ndarray]:
    """The features, of which the first is ``site``, and the labels (0 or 1)."""
    return table("sites", name)
