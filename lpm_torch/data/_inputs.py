"""The arguments of a fit, read once: the tables by name, their labels, and whatever else comes row by row."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lpm_torch._checks import RowError, listing
from lpm_torch.data._domains import SINGLE_DOMAIN, by_domain, holds_tables, split_by_domain
from lpm_torch.data._frames import Header, is_polars
from lpm_torch.data._labels import as_vector, check_lengths
from lpm_torch.data._sources import refuse_empty
from lpm_torch.data._stacks import Stack, stack_alike
from lpm_torch.data._suspects import warn_of_label_copies, warn_of_suspects
from lpm_torch.data._tables import RawTable, Stream, as_table
from lpm_torch.data._words import is_name, match

Classify = Callable[[np.ndarray, str], np.ndarray]  # from a table's labels and its name
_FEW_SITES = 4


@dataclass
class Inputs:
    """The tables and the labels by domain. A table without labels has no entry in ``labels``.

    The labels are as they were given, one a row: ``split_labels`` says which rows have one.
    """

    tables: dict[str, RawTable]
    labels: dict[str, np.ndarray]
    whole: RawTable | None = None  # X, if it was one table and not a dict
    positions: dict[str, np.ndarray] = field(default_factory=dict)  # of each domain's rows, if X was split

    @classmethod
    def read(
        cls,
        X: Any,
        y: Any,
        column: Header | None,
        classify: Classify,
        single: str = SINGLE_DOMAIN,
        fitting: bool = True,
    ) -> "Inputs":
        """Read a dict of tables, or one table, which is split by its domain ``column`` or called ``single``.

        ``classify`` refuses labels of the wrong kind, and numbers the others' classes.
        For ``fitting``, the labels that a stream carries are left in it, and suspect columns get a warning.
        """
        inputs = cls._read(X, y, column, single, read_streams=not fitting)
        with inputs.rows_as_given():
            classes = {domain: classify(labels, domain) for domain, labels in inputs.labels.items()}
        if fitting:
            inputs._warn_of_suspects(classify, classes)
        return inputs

    @contextmanager
    def rows_as_given(self) -> Iterator[None]:
        """Within this, an error counts rows as the user's one frame does, and not from the start of their site."""
        try:
            yield
        except RowError as error:
            if error.domain not in self.positions:
                raise
            row = self.positions[error.domain][error.row]
            raise ValueError(str(error).replace(f"in row {error.row}", f"in row {row} of X", 1)) from None

    @cached_property
    def stacks(self) -> list[Stack]:
        """The tables that have the same named columns, or are the sites of one table."""
        frames = {domain: table for domain, table in self.tables.items() if isinstance(table, pd.DataFrame)}
        return list(
            stack_alike({d: own for d, own in frames.items() if self.positions or any(map(is_name, own))})
        )

    def _warn_of_suspects(self, classify: Classify, classes: Mapping[str, np.ndarray]) -> None:
        """Of many sites, the largest few are looked at for ids, and all together for a copy of the label."""
        tables = {d: own for d, own in self.tables.items() if not isinstance(own, Stream | np.memmap)}
        for domains, frame, _ in self.stacks:
            if len(domains) > _FEW_SITES:
                labels = [self.labels.get(d, np.full(len(tables[d]), None)) for d in domains]
                with suppress(ValueError):  # each site may spell its labels in its own way
                    warn_of_label_copies(
                        domains[0], frame, classify(np.concatenate(labels, dtype=object), domains[0])
                    )
                for domain in sorted(domains, key=lambda domain: -len(tables[domain]))[_FEW_SITES // 2 :]:
                    del tables[domain]
        for domain, table in tables.items():
            warn_of_suspects(domain, table, classes.get(domain, np.zeros(0, dtype=int)))

    @classmethod
    def _read(cls, X: Any, y: Any, column: Header | None, single: str, read_streams: bool) -> "Inputs":
        if holds_tables(X) != isinstance(y, Mapping):
            raise ValueError("X and y must both be dicts with an entry for each table, or neither of them.")
        if holds_tables(X):
            tables, labels = _read_each(by_domain(X), by_domain(y), read_streams)
            return cls({domain: _without(table, column) for domain, table in tables.items()}, labels)
        tables, labels = _read_each({single: X}, {single: y}, read_streams)
        whole = tables[single]
        if y is None and not isinstance(whole, Stream):
            raise ValueError("The fit requires y to be passed, but the target y is None.")
        if column is None:
            return cls(tables, labels, whole)
        parts = split_by_domain(whole, column)
        positions = {domain: rows for domain, (rows, _) in parts.items()}
        labels = {domain: labels[single][rows] for domain, rows in positions.items()}
        return cls({domain: frame for domain, (_, frame) in parts.items()}, labels, whole, positions)

    def per_row(self, values: Any, name: str) -> dict[str, np.ndarray]:
        """The argument ``name``, which has the shape of ``y``, as a vector for each table that it covers."""
        if isinstance(values, Mapping) != (self.whole is None):
            raise ValueError(f"{name} must have the shape of y: a dict by table if y is one, and else not.")
        if self.whole is not None and self.positions:
            vector = _per_row(values, name, self.whole, "X", sum(map(len, self.positions.values())))
            return {domain: vector[rows] for domain, rows in self.positions.items()}
        given = by_domain(values) if self.whole is None else dict.fromkeys(self.tables, values)
        if unknown := [domain for domain in given if domain not in self.tables]:
            raise ValueError(f"{name} names {listing(unknown)}, but the tables are {listing(self.tables)}.")
        return {
            domain: _per_row(own, name, self.tables[domain], domain, self._count(domain))
            for domain, own in given.items()
            if own is not None
        }

    def _count(self, domain: str) -> int | None:
        """The number of a table's rows, if that is known without reading a stream."""
        table = self.tables[domain]
        if not isinstance(table, Stream):
            return len(table)
        return len(self.labels[domain]) if domain in self.labels else None


def _read_each(
    X: Mapping[str, Any], y: Mapping[str, Any], read_streams: bool
) -> tuple[dict[str, RawTable], dict[str, np.ndarray]]:
    if not X:
        raise ValueError("X has no rows. Pass at least one table.")
    if unknown := [domain for domain in y if domain not in X]:
        raise ValueError(f"y has labels for {listing(unknown)}, but the tables of X are {listing(X)}.")
    tables, labels = {}, {}
    for domain, x in X.items():
        given = y.get(domain)
        tables[domain] = table = as_table(x, domain, given)
        if not isinstance(table, Stream) and len(table) == 0:
            refuse_empty(domain)
        if isinstance(table, Stream) and (given is None or table.label_source is not None):
            if read_streams:
                labels[domain] = table.read_labels()
        elif given is not None:
            labels[domain] = _labels_of(table, given, domain)
    return tables, labels


def _without(table: RawTable, column: Header | None) -> RawTable:
    """A table of a dict without the domain column, which it may still carry."""
    found = match(column, table.columns) if isinstance(table, pd.DataFrame) and is_name(column) else None
    return table if found is None else pd.DataFrame(table).drop(columns=found)


def _labels_of(table: RawTable, y: Any, domain: str) -> np.ndarray:
    if isinstance(y, str):
        raise ValueError(f"Give the labels of table {domain!r} themselves, not a column name such as {y!r}.")
    given = y
    if is_polars(y, "Series") and not y.dtype.is_numeric():
        y = y.to_list()
    if len(getattr(y, "shape", ())) == 2 and y.shape[1] == 1:
        from sklearn.utils.validation import column_or_1d  # for its warning, which callers of fit expect

        y = column_or_1d(y, warn=True)
    labels = as_vector(y, domain)
    if not isinstance(table, Stream):
        check_lengths(domain, len(table), len(labels))
    _check_alignment(table, given, "y", domain)
    if labels.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: the labels of table {domain!r} are complex.")
    return labels


def _per_row(values: Any, name: str, table: RawTable, domain: str, count: int | None) -> np.ndarray:
    try:
        vector = as_vector(values, domain)
    except ValueError:
        raise ValueError(f"{name} must hold one value for each row of table {domain!r}.") from None
    if count is not None and len(vector) != count:
        raise ValueError(
            f"Table {domain!r} has {count:,} rows, but {name} has {len(vector):,}. Give one a row."
        )
    _check_alignment(table, values, name, domain)
    return vector


def _check_alignment(table: RawTable, values: Any, name: str, domain: str) -> None:
    """Refuse indexes that suggest another pairing of rows and values than their order does."""
    if not isinstance(table, pd.DataFrame) or not isinstance(values, pd.Series | pd.DataFrame):
        return
    rows, theirs = table.index, values.index
    if rows.equals(theirs):
        return
    default = pd.RangeIndex(len(rows))
    renumbered = rows.equals(default) or theirs.equals(default)
    if renumbered and set(rows) != set(theirs):  # one side has lost its index, so only the order is left
        return
    raise ValueError(
        f"The rows of table {domain!r} and {name} have different pandas indexes, so it is unclear what "
        f"belongs to which row. Pass {name}.reindex(X.index) to pair them by index, or {name}.to_numpy() to "
        "pair them in order."
    )
