"""Which columns of a training table are features, and of what type."""

from collections import Counter, defaultdict
from collections.abc import Sequence

import pandas as pd

from lpm_torch._checks import listing
from lpm_torch.cli._console import shell_word
from lpm_torch.cli._labels import respell, spellings
from lpm_torch.cli._suspects import (
    has_id_name,
    is_free_text,
    is_id,
    looks_like_id,
    names_people,
)
from lpm_torch.cli._training_table import TrainingTable
from lpm_torch.cli.files._cells import show
from lpm_torch.cli.files._columns import ColumnReader
from lpm_torch.cli.files._contents import Column
from lpm_torch.data._words import fold, text


def read_features(item: TrainingTable) -> None:
    """Fill in the table's features, ids and notations."""
    file, flat = item.file, []
    item.ids = {column: _words(item, column) for column, role in item.roles.items() if role == "id"}
    for column, cells in file.head.items():
        if column != item.label and item.roles.get(column) not in ("site", "id", "ignore"):
            reader = ColumnReader(file, column, item.notations[column])
            values = _read_feature(item, reader, cells)
            if values is not None and values.nunique() < 2:
                flat.append(column)
                item.roles[column] = "ignore"
            elif values is not None:
                item.features[column], item.notations[column] = values, reader.notation
    if flat:
        file.notes.add(f"left out, as empty or the same in every row: {listing(flat)}.")
    if not item.features:
        file.warn()
        raise ValueError(
            f"{file.source}: no column that varies is left to learn from. Add rows or columns, or check "
            "--id, --ignore and --separator."
        )


def _words(item: TrainingTable, column: Column) -> pd.Series:
    return ColumnReader(item.file, column, item.notations[column]).words(item.file.head[column])


def _read_feature(item: TrainingTable, reader: ColumnReader, cells: pd.Series) -> pd.Series | None:
    """A column's values, or None if it turns out to be an id or to be left out."""
    column, kind = reader.column, reader.kind(cells)
    role, unnamed = item.roles.get(column), item.file.named and isinstance(column, int)
    if kind == "empty" or (role == "numeric" and kind not in ("date", "duration")):
        return reader.numbers(cells, None)
    if role == "categorical":
        return reader.words(cells)
    if kind == "date":
        return reader.dates(cells)
    if kind == "duration":
        return reader.durations(cells)
    if unnamed and column != 1:
        item.roles[column] = "ignore"
        item.warn(column, "has no name, and was left out. To use it, name it in the header.")
        return None
    if (
        unnamed
        or (has_id_name(column) and is_id(column, reader.words(cells)))
        or (kind == "text" and is_free_text(reader.words(cells)))
    ):
        item.roles[column] = "id"
        if not unnamed:
            item.ids[column] = reader.words(cells)
        use = "--categorical" if kind == "text" else "--numeric"
        item.warn(column, f"looks like an id, and was taken for one. Confirm with --id, or use it with {use}")
        return None
    remedy = f"Correct it, or give --numeric {item.option_value(column)} to take words as missing, "
    values = (
        reader.words(cells)
        if kind == "text"
        else reader.numbers(cells, remedy + "or --categorical or --ignore.")
    )
    if names_people(column, values):
        doubt = (
            "looks like an id that recurs, but was used as a feature, which can flatter the cross-validation"
        )
        item.warn(column, f"{doubt}. To keep each one's rows in one fold, give --id")
    elif kind == "numeric" and looks_like_id(values):
        item.warn(column, "looks like an id, but was used as a feature. If it is one, give --id")
    labels = reader.notation.value_labels
    labelled = sorted(set(labels) & set(map(text, values.unique()))) if labels and kind == "numeric" else []
    if labelled:
        named = ", ".join(f"{code} is {show(labels[code])}" for code in labelled[:4])
        code = max(labelled, key=lambda code: abs(float(code) - values.median()))
        item.warn(
            column,
            f"was read as numbers, though some have labels ({named}). If one stands for no value, give it as in "
            f"--missing {shell_word(f'{column}={code}')}.",
        )
    return values


def share_categories(items: Sequence[TrainingTable]) -> None:
    """Give categories that differ only by letter case one spelling, in all files."""
    groups: dict[object, list[tuple[TrainingTable, Column]]] = defaultdict(list)
    for item in items:
        for column, values in item.features.items():
            if values.dtype == object and item.roles.get(column) != "categorical":
                groups[fold(column) if isinstance(column, str) else (item.source.name, column)].append(
                    (item, column)
                )
    for group in groups.values():
        chosen = spellings(item.features[column] for item, column in group)
        for item, column in group:
            words = item.features[column].dropna().unique()
            times = Counter(map(fold, words))
            twins = sorted((word for word in words if times[fold(word)] > 1), key=fold)
            if twins:
                pair = f"{show(twins[0])} and {show(twins[1])}"
                item.warn(column, f"has {pair}, read as one value. To keep them apart, give --categorical")
            item.features[column] = respell(item.features[column], chosen)
