"""Labels that are numbers on a scale, some of which may be known only from below."""

import math
from typing import Any

import numpy as np

from lpm_torch._checks import RowError
from lpm_torch.data._labels import AtLeast, Label, LabelMap, as_vector, own_label_map
from lpm_torch.data._words import is_blank


def _is_gap(value: Any) -> bool:
    import pandas as pd

    return bool(pd.isna(value)) or is_blank(value)


def _amount(value: Any, domain: str, row: int) -> float:
    """A cell as a float, which is NaN for an unlabelled row."""
    if isinstance(value, float):
        return value
    if value is None or _is_gap(value):
        return math.nan
    try:
        return float(value)
    except (TypeError, ValueError):
        raise RowError(
            f"Table {domain!r} has the label {value!r} in row {row}, which is no amount. Give a number, such as "
            "days for a time, or NaN or None if the row is unlabelled.",
            domain,
            row,
        ) from None


def split_amounts(
    y: Any, domain: str, label_map: LabelMap | None = None, start: int = 0
) -> tuple[np.ndarray, list[Label], int]:
    """``split_labels`` for amounts. ``start`` is the position of the first row in its table."""
    vector, mapping = as_vector(y, domain), own_label_map(label_map, domain)
    if vector.dtype.kind in "fiub" and not mapping:
        cells = numbers = vector.astype(np.float64)
    else:
        if vector.dtype.kind in "mM":  # NumPy would give nanoseconds as plain integers
            vector = np.where(np.isnat(vector), "", vector.astype(str))
        cells = np.empty(len(vector), dtype=object)
        for row, value in enumerate(vector.tolist()):
            if mapping and not isinstance(value, AtLeast):  # which was mapped when it was censored
                value = mapping.get(value, value)
            cells[row] = _amount(value, domain, start + row)
        numbers = cells.astype(np.float64)
    if np.isinf(numbers).any():
        row = int(np.isinf(numbers).argmax())
        raise RowError(
            f"Table {domain!r} has the amount {numbers[row]} in row {start + row}. Give a finite number, or NaN if "
            "the row is unlabelled. For an event that has not come yet, give the time so far and mark it as censored.",
            domain,
            start + row,
        )
    positions = np.flatnonzero(~np.isnan(numbers))
    return positions, cells[positions].tolist(), len(vector)


def as_numbers(amounts: list[Any]) -> tuple[np.ndarray, np.ndarray]:
    """The amounts as an array, and which of them are censored."""
    censored = [isinstance(amount, AtLeast) for amount in amounts]
    return np.array(amounts, dtype=np.float64), np.array(censored, dtype=bool)


def as_flags(censored: Any, rows: int | None, domain: str) -> np.ndarray:
    """One flag a row, as it was given. Only :func:`censor` knows which of them count."""
    if np.ndim(censored) != 1 or rows not in (None, len(censored)):
        expected = "" if rows is None else f" for {rows:,} rows"
        raise ValueError(
            f"censored of table {domain!r} has shape {np.shape(censored)}{expected}. Give one flag a row."
        )
    return as_vector(censored, domain)


def censor(y: Any, flags: np.ndarray, domain: str, label_map: LabelMap | None, start: int = 0) -> np.ndarray:
    """The labels with each censored one as an :class:`AtLeast`. The flag of an unlabelled row is not read."""
    positions, amounts, _ = split_amounts(y, domain, label_map, start)
    labels = as_vector(y, domain).astype(object)
    for row, amount, flag in zip(positions.tolist(), amounts, flags[positions].tolist(), strict=True):
        if _is_gap(flag) or flag not in (0, 1):
            raise RowError(
                f"censored of table {domain!r} is {flag!r} in row {start + row}, which has a label. Give 1 or True "
                "where the event has not been seen yet, and 0 or False where it has. For a status that is 1 if "
                "censored and 2 at the event, give censored=(status == 1).",
                domain,
                start + row,
            )
        if flag:
            labels[row] = AtLeast(amount)
    return labels


def halves(y: np.ndarray, domain: str, label_map: LabelMap | None = None) -> np.ndarray:
    """1 for each row whose amount is above the median, 0 for the other labelled rows, and -1 for the rest."""
    positions, amounts, count = split_amounts(y, domain, label_map)
    classes = np.full(count, -1)
    if amounts:
        numbers = np.array(amounts, dtype=np.float64)
        classes[positions] = numbers > np.median(numbers)
    return classes


def kaplan_meier(
    amounts: np.ndarray, censored: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct amounts that were seen, in rising order, and the estimated share of rows above each."""
    distinct, index = np.unique(amounts, return_inverse=True)
    events = np.bincount(index, weights * ~censored)
    at_risk = np.bincount(index, weights)[::-1].cumsum()[::-1]
    return distinct[events > 0], np.cumprod(1 - events / at_risk)[events > 0]
