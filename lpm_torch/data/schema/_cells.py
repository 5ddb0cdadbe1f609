"""Reading one column of a frame as numbers or as categories, and turning numbers back into cells."""

import datetime
import math
import re
from collections import Counter
from collections.abc import Collection
from decimal import Decimal
from enum import Enum
from functools import cached_property
from itertools import compress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from lpm_torch.data._words import (
    BLANK,
    FEW_CATEGORIES,
    MISSING_NUMBER,
    SHEET_ERRORS,
    fold,
    is_band,
    without_limit,
)
from lpm_torch.data.schema._notations import DAY, NOTATIONS, best_notations

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.IGNORECASE | re.ASCII)
# "1,5", "1 200", "12%" or "$3": meant as a number, but there is no safe way to read it.
_LOOSE_NUMBER = re.compile(r"[+\-−]?[$€£]?\s?\d[\d.,' ]*\s?[%$€£]?")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?")
_PLURAL = {"numeric": "numbers", "boolean": "true and false", "date": "dates", "duration": "durations"}
_MOSTLY = 0.9  # the share of a column's different cells that shows its notation, though the rest are in none


def family(kind: str) -> str:
    """Kinds of one family can stand in for each other: true and false are the numbers 1 and 0."""
    return "numeric" if kind == "boolean" else kind


class Cells:
    """One column of a frame. It holds the bare array, since a pandas Series costs more than reading it."""

    def __init__(self, values: Any, index: pd.Index, where: str) -> None:
        self.values, self.index, self.where = values, index, where
        self._typed = _kind_of_dtype(values.dtype)

    @classmethod
    def of(cls, series: pd.Series, where: str) -> "Cells":
        return cls(series.to_numpy() if is_plain(series.dtype) else series.array, series.index, where)

    def kind(self) -> str:
        """What the column holds. A column of mostly numbers is numeric, so that its words get reported."""
        if self._typed is not None:
            return self._typed
        codes, _ = self._distinct
        distinct: Counter[str] = Counter()
        rows: Counter[str] = Counter()
        for (kind, _), count in zip(self._parsed, np.bincount(codes[codes >= 0]).tolist(), strict=True):
            kind = "numeric" if kind == "loose" else kind
            distinct[kind] += 1
            rows[kind] += count
        found = [kind for kind in _PLURAL if distinct[kind]]
        if not found or (found == ["boolean"] and distinct["word"]):
            return "categorical" if distinct["word"] else "numeric"
        kind = max(found, key=lambda kind: (kind != "boolean", rows[kind]))
        if kind == "numeric" and distinct["word"] and self._is_scale():
            return "categorical"
        return kind if distinct[kind] >= distinct["word"] or rows[kind] >= rows["word"] else "categorical"

    def notations(self) -> list[str]:
        """The notation in which the column's text stands for numbers, if any. Two are equally likely."""
        if self._typed is not None:
            return []
        kinds = Counter(kind for kind, _ in self._parsed)
        cells = zip(self._distinct[1], self._parsed, strict=True)
        words = [fold(value) for value, (kind, _) in cells if kind in ("word", "loose")]
        words = [word for word in words if word not in MISSING_NUMBER and word not in SHEET_ERRORS]
        names, read = best_notations(words)
        if not names:
            return []
        kind = NOTATIONS[names[0]].kind
        fitting = read.sum() + kinds[kind]
        distinct = len(words) + sum(kinds[own] for own in _PLURAL)
        if distinct > FEW_CATEGORIES:
            return names if fitting >= _MOSTLY * distinct else []
        # A few pairs that recur, such as 20/40, are the steps of a scale.
        scale = kind == "pair" and 2 * distinct <= np.count_nonzero(self._distinct[0] >= 0)
        return names if fitting == distinct > 1 and not scale else []

    def order(self) -> list[str]:
        """The categories from lowest to highest if the dtype declares an order, and otherwise none."""
        dtype = self.values.dtype
        if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
            declared = dtype.categories.tolist()
        elif _is_arrow_dictionary(dtype) and dtype.pyarrow_dtype.ordered:
            declared = self.values.__arrow_array__().combine_chunks().dictionary.to_pylist()
        else:
            return []
        return [text for text in dict.fromkeys(map(spell, declared)) if text not in BLANK]

    def numbers(self, kind: str, notation: str | None = None) -> np.ndarray:
        """The column as float64, with dates and durations in days and NaN for a missing cell.

        The shape is ``(rows, 2)`` for pairs, and otherwise ``(rows, 1)``.
        """
        typed = self._typed is not None and family(self._typed) == family(kind)
        numbers = self._typed_numbers()[:, None] if typed else self._parsed_numbers(kind, notation or kind)
        if np.isinf(numbers).any():
            raise ValueError(
                f"{self.where} is infinite in row {self.index[np.isinf(numbers).any(axis=1).argmax()]}. Replace "
                "the cell with a finite number, or with NaN to mark it as missing."
            )
        return numbers

    def categories(self, known: Collection[str] = ()) -> tuple[np.ndarray, list[str]]:
        """Each row's position in a sorted list of categories, -1 for a missing cell, and that list.

        A blank such as "?" is a missing cell, unless it is among the ``known`` categories of a saved model.
        """
        codes, values = self._distinct
        texts = [spell(value) for value in values]
        categories = sorted(set(texts) - BLANK.difference(known))
        position = {category: index for index, category in enumerate(categories)}
        return np.array([position.get(text, -1) for text in texts] + [-1])[codes], categories

    def _is_scale(self) -> bool:
        """Whether the column has few values, and its words are bands such as "1/2" beside "3" and "4"."""
        values = self._distinct[1]
        if len(values) > FEW_CATEGORIES:
            return False
        words = [value for value, (kind, _) in zip(values, self._parsed, strict=True) if kind == "word"]
        bands = [word for word in words if _word_among("numeric", word) is None]
        return bool(bands) and all(map(is_band, bands))

    def _typed_numbers(self) -> np.ndarray:
        values = self.values
        if is_plain(values.dtype):
            return np.asarray(values, dtype=np.float64)
        if self._typed == "date":
            values = pd.to_datetime(values, utc=True) - pd.Timestamp("1970-01-01", tz="UTC").as_unit("s")
        if self._typed in ("date", "duration"):
            values = pd.TimedeltaIndex(values).total_seconds() / DAY
        return values.to_numpy(dtype=np.float64, na_value=np.nan)

    def _parsed_numbers(self, kind: str, notation: str) -> np.ndarray:
        codes, values = self._distinct
        width = 2 if kind == "pair" else 1
        numbers = np.full((len(values) + 1, width), np.nan)
        unread = np.zeros(len(values) + 1, bool)
        for index, (value, (own, number)) in enumerate(zip(values, self._parsed, strict=True)):
            reading: Any = (
                number if own == "blank" or family(own) == family(kind) else _word_among(kind, value)
            )
            if reading is None and notation in NOTATIONS:
                reading = NOTATIONS[notation].read(fold(value))
            if reading is None:
                unread[index] = True
            else:
                numbers[index] = reading
        if unread.any():
            stray = unread[codes]
            row = int(stray.argmax())
            others = f" ({stray.sum()} rows are like it)" if stray.sum() > 1 else ""
            raise ValueError(
                f"{self.where} holds {_PLURAL.get(kind, 'pairs of numbers')}, but row {self.index[row]} has "
                f"{spell(values[codes[row]])!r}{others}. Correct the cell, or empty it (NaN) if the value is "
                "missing. If the column holds categories, give it the category dtype before fitting."
            )
        return numbers[codes]

    @cached_property
    def _distinct(self) -> tuple[np.ndarray, list[Any]]:
        """Each row's position among the distinct values, -1 for NaN, and those values."""
        values = self.values
        if isinstance(values, pd.Categorical):  # its own factorize and iteration are slow
            used = np.bincount(values.codes.astype(np.intp) + 1, minlength=len(values.categories) + 1)[1:] > 0
            codes = np.append(np.cumsum(used) - 1, -1)[values.codes]
            return codes, list(compress(values.categories.tolist(), used))
        try:
            codes, distinct = pd.factorize(values) if isinstance(values, np.ndarray) else values.factorize()
        except (TypeError, NotImplementedError):  # unhashable cells, such as lists
            for value in pd.Series(values).dropna():
                _parse(value, self.where)
            raise
        return codes, list(distinct)

    @cached_property
    def _parsed(self) -> list[tuple[str, float]]:
        return [_parse(value, self.where) for value in self._distinct[1]]


def arrays_of(frame: pd.DataFrame) -> list[Any]:
    """The values of each column, for :class:`Cells`. They must not be written to."""
    quick = getattr(frame, "_iter_column_arrays", None)  # private to pandas, but makes no Series
    return list(quick()) if quick else [Cells.of(series, "").values for _, series in frame.items()]


def write_cells(numbers: np.ndarray, kind: str, like: pd.Series | None) -> pd.Series:
    """Undo :meth:`Cells.numbers`. Dates take the time zone of ``like``."""
    cells = pd.Series(numbers)
    if kind == "boolean":
        return (cells >= 0.5).astype("boolean").mask(cells.isna())
    if kind == "duration":
        return pd.to_timedelta(cells, unit="D")
    if kind == "date":
        dates = pd.to_datetime((cells * DAY).round(), unit="s", utc=True)
        return dates.dt.tz_convert(None if like is None else getattr(like.dtype, "tz", None))
    return cells


def is_plain(dtype: Any) -> bool:
    """Whether ``dtype`` is a NumPy dtype of numbers or booleans."""
    return isinstance(dtype, np.dtype) and dtype.kind in "fiub"


def _kind_of_dtype(dtype: Any) -> str | None:
    """The kind that the dtype settles, or None where the cells have to be looked at."""
    if is_plain(dtype):
        return "boolean" if dtype.kind == "b" else "numeric"
    if isinstance(dtype, pd.StringDtype):
        return None
    if isinstance(dtype, pd.CategoricalDtype) or _is_arrow_dictionary(dtype):
        return "categorical"
    if types.is_bool_dtype(dtype):
        return "boolean"
    if types.is_numeric_dtype(dtype) and not types.is_complex_dtype(dtype):
        return "numeric"
    if isinstance(dtype, np.dtype | pd.DatetimeTZDtype):
        return {"M": "date", "m": "duration"}.get(dtype.kind)
    return None


def _is_arrow_dictionary(dtype: Any) -> bool:
    return isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "ordered")


def _word_among(kind: str, value: Any) -> float | None:
    """What a cell of another kind stands for in a column of ``kind``: a gap, a lab's limit, or None."""
    word = fold(value)
    if word in MISSING_NUMBER or word in SHEET_ERRORS:
        return math.nan
    limit = str(without_limit(word))
    return float(limit) if kind == "numeric" and limit != word and _NUMBER.fullmatch(limit) else None


def spell(value: Any) -> str:
    """Spell a category, so that 2, 2.0 and "2" are one and the same."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    return str(value).strip()


def _parse(value: Any, where: str) -> tuple[str, float]:
    """Return what one cell is, and its number if it has one."""
    if isinstance(value, str | bytes):
        return _parse_text(spell(value))
    if isinstance(value, Enum | pd.Interval):
        return "word", math.nan
    if isinstance(value, bool | np.bool_):
        return "boolean", float(value)
    if isinstance(value, datetime.time):
        value = value.replace(tzinfo=None).isoformat()
        return "duration", pd.Timedelta(value).total_seconds() / DAY
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return "duration", pd.Timedelta(value).total_seconds() / DAY
    if isinstance(value, Real | Decimal):
        return "numeric", float(value)
    if isinstance(value, pd.Period):
        value = value.to_timestamp()
    if isinstance(value, datetime.date | np.datetime64):
        return "date", pd.Timestamp(value).timestamp() / DAY
    if isinstance(value, complex | np.complexfloating):
        raise ValueError(f"Complex data not supported. {where} needs its real and imaginary parts split.")
    raise TypeError(
        f"{where} has a cell of type {type(value).__name__}, but each cell of the X argument must be "
        "a string, a number, a boolean or a date. Convert the column or drop it."
    )


def _parse_text(text: str) -> tuple[str, float]:
    if text in BLANK:
        return "blank", math.nan
    if _NUMBER.fullmatch(text):
        return "numeric", float(text)
    if text.lower() in ("true", "false"):
        return "boolean", float(text.lower() == "true")
    if _ISO_DATE.fullmatch(text):
        try:
            return "date", pd.Timestamp(text).timestamp() / DAY
        except ValueError:
            return "word", math.nan
    return "loose" if _LOOSE_NUMBER.fullmatch(text) else "word", math.nan
