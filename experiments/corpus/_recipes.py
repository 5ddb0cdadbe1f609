"""Following the recipes of corpus, related and sites.

A recipe reads ``item`` of ``package`` as ``read`` says, takes the steps of ``subset``, makes the labels from
``outcome`` by ``rule``, and leaves out the columns ``dropped``. The steps are separated by semicolons:
``distinct`` and ``distinct in kept columns`` drop equal rows, ``first per c`` keeps the first row of each
value of ``c``, and anything else is a pandas query.
"""

import csv
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.corpus._labels import with_labels
from experiments.corpus._originals import original

Recipe = dict[str, str]


def listed(name: str) -> list[Recipe]:
    """The rows of a file of ``recipes/``."""
    with open(Path(__file__).parent / "recipes" / f"{name}.csv", encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream))


def shuffled(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows in a fixed random order."""
    return rows.sample(frac=1, random_state=0)


def _take_step(rows: pd.DataFrame, step: str, dropped: list[str]) -> pd.DataFrame:
    if step == "distinct":
        return rows.drop_duplicates()
    if step == "distinct in kept columns":
        return rows.drop_duplicates(rows.columns.difference(dropped))
    if step.startswith("first per "):
        return rows.drop_duplicates(step.removeprefix("first per "))
    return rows.query(step)


def _subset(recipe: Recipe) -> pd.DataFrame:
    rows, dropped = original(recipe["package"], recipe["item"], recipe["read"]), recipe["dropped"].split()
    for step in filter(None, recipe["subset"].split(";")):
        rows = _take_step(rows, step.strip(), dropped)
    return rows.drop(columns=dropped)


def _labelled(rows: pd.DataFrame, recipe: Recipe) -> pd.DataFrame:
    return with_labels(rows, recipe["outcome"], recipe["rule"])


def single_table(recipe: Recipe) -> pd.DataFrame:
    """At most 1,500 random rows."""
    return shuffled(_labelled(_subset(recipe), recipe)).head(1500)


def related_table(recipe: Recipe) -> pd.DataFrame:
    """At most 800 random rows."""
    return shuffled(_labelled(_subset(recipe), recipe)).head(800)


def site_table(recipe: Recipe) -> pd.DataFrame:
    """At most 60 random rows of each of at most 40 random sites that have 25 rows or more.

    With a ``prefix``, a site's name is that and the number in the column ``site``, up to any colon.
    The labels are made last, so a median is that of the rows kept.
    """
    rows = _subset(recipe).dropna(subset=[recipe["site"], recipe["outcome"]])
    sites = names = rows.pop(recipe["site"]).astype(str)
    if recipe["prefix"]:
        sites = names.str.partition(":")[0].astype(float)
        names = sites.map(lambda number: f"{recipe['prefix']}{number:g}")
    rows.insert(0, "site", names)
    sizes = sites.groupby(sites).size()
    chosen = np.random.default_rng(0).permutation(sizes.index[sizes >= 25].to_numpy())[:40]
    return _labelled(shuffled(rows[sites.isin(chosen)]).groupby("site").head(60), recipe)
