"""Reading a table from the user's folder, or else rebuilding it."""

import io
import os
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.corpus import _recipes, _wide

_BUILDERS = {
    "corpus": _recipes.single_table,
    "wide": _wide.wide_table,
    "related": _recipes.related_table,
    "sites": _recipes.site_table,
}
_FLOAT_FORMATS = {"corpus": None, "wide": "%.4g", "related": "%.10g", "sites": "%.10g"}


def _stored(collection: str, name: str) -> Path | None:
    folder = os.environ.get("LPM_DATA_DIR")
    if folder and (path := Path(folder, collection, f"{name}.csv.gz").expanduser()).is_file():
        return path
    return None


def _rebuilt(collection: str, name: str) -> io.StringIO:
    """The table as CSV, so that its columns get the same types as those of a stored copy."""
    recipes = {recipe["name"]: recipe for recipe in _recipes.listed(collection)}
    if name not in recipes:
        raise ValueError(f"There is no table {name!r} in {collection}. Choose from: {', '.join(recipes)}.")
    rows = _BUILDERS[collection](recipes[name])
    return io.StringIO(rows.to_csv(index=False, float_format=_FLOAT_FORMATS[collection]))


def table(collection: str, name: str) -> tuple[pd.DataFrame, np.ndarray]:
    """The features and the labels. A stored column ``outcome`` is what the label was cut from, and is left out."""
    rows = pd.read_csv(_stored(collection, name) or _rebuilt(collection, name))
    labels = rows.pop("label").to_numpy()
    rows = rows.drop(columns="outcome", errors="ignore")
    text = rows.select_dtypes(exclude=["number", "bool"]).columns
    return rows.astype(dict.fromkeys(text, "category")), labels
