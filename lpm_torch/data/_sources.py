"""One domain's rows and labels, read in chunks from memory, a file or a loader."""

import math
import os
from collections.abc import Iterable, Iterator, Mapping
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from lpm_torch._checks import listing
from lpm_torch._extras import require
from lpm_torch.data._amounts import as_flags, censor
from lpm_torch.data._chunks import Chunk, as_weights, count_rows, take_rows, unpack, unpack_domains
from lpm_torch.data._labels import LabelMap, as_vector, check_label_map, check_lengths
from lpm_torch.data._loaders import Pass, length, one_pass, share

_FILE_CELLS = 1 << 20  # cells read from a file at a time
_PARQUET = (".parquet", ".pq")


class Source:
    """A source of chunks. Given a rank, it yields that rank's share, so that each row is read once."""

    sharded = True  # False if a rank may see rows that another sees too
    ordered = True  # False if a chunk's start is not its position in the user's table
    repeatable = True  # False if it can be read only once
    indexable = False  # whether it has ``rows`` and ``take``, and so can be shuffled

    def __init__(self, domain: str, y: Any) -> None:
        self.domain = domain
        self._label_file = y if isinstance(y, str | os.PathLike) else None
        if self._label_file is not None:
            y = _open_npy(self._label_file, domain)
        self.y = None if y is None else as_vector(y, domain)

    def chunks(self, rank: int = 0, ranks: int = 1, size: int | None = None) -> Iterator[Chunk]:
        raise NotImplementedError

    def count_chunks(self, rank: int = 0, ranks: int = 1, size: int | None = None) -> int | None:
        """How many chunks :meth:`chunks` yields, or None if only reading them would tell."""
        return None

    def _labels(self, index: slice | np.ndarray) -> np.ndarray | None:
        if self._label_file is not None:  # mapped anew, so that pages already read are let go
            return as_vector(_open_npy(self._label_file, self.domain), self.domain)[index]
        return None if self.y is None else self.y[index]

    def _check(self, rows: int) -> None:
        if rows == 0:
            refuse_empty(self.domain)
        if self.y is not None:
            check_lengths(self.domain, rows, len(self.y))


def refuse_empty(domain: str) -> NoReturn:
    """Raise the error for a table without rows."""
    raise ValueError(f"Domain {domain!r} has no rows. Give it some, or leave it out of the model.")


class ArraySource(Source):
    """An array, tensor or frame. It can be indexed, so it can be shuffled."""

    indexable = True

    def __init__(self, domain: str, x: Any, y: Any) -> None:
        super().__init__(domain, y)
        self.x = x
        if hasattr(x, "shape") and len(x.shape) == 0:
            raise ValueError(f"Domain {domain!r} is a single value. Give a table of shape (rows, columns).")
        self.rows: int = x.shape[0] if hasattr(x, "shape") else len(x)
        self._check(self.rows)

    def take(self, index: slice | np.ndarray) -> Chunk:
        """The rows at ``index``."""
        return Chunk(take_rows(self.x, index), self._labels(index))

    def _default_size(self) -> int:
        return self.rows

    def chunks(self, rank: int = 0, ranks: int = 1, size: int | None = None) -> Iterator[Chunk]:
        rows, size = share(self.rows, rank, ranks), size or self._default_size()
        for start in rows[::size]:
            yield self.take(slice(start, min(start + size, rows.stop)))._replace(start=start)

    def count_chunks(self, rank: int = 0, ranks: int = 1, size: int | None = None) -> int:
        return len(share(self.rows, rank, ranks)[:: size or self._default_size()])


def _open_npy(path: str | os.PathLike[str], domain: str) -> np.ndarray:
    try:
        return np.lib.format.open_memmap(os.path.expanduser(path), mode="r")
    except (ValueError, EOFError) as error:
        raise ValueError(
            f"Cannot read {os.fspath(path)} for domain {domain!r} ({error}). Save an array of numbers or "
            "text with numpy.save."
        ) from None


class NpySource(ArraySource):
    """A ``.npy`` file. It is mapped anew for each chunk, so that pages already read are let go."""

    def __init__(self, domain: str, path: Path, y: Any) -> None:
        super().__init__(domain, _open_npy(path, domain), y)
        self.x, self.path, self.width = None, path, self.x.size // self.rows

    def take(self, index: slice | np.ndarray) -> Chunk:
        return Chunk(_open_npy(self.path, self.domain)[index], self._labels(index))

    def _default_size(self) -> int:
        return 1 + _FILE_CELLS // max(self.width, 1)


def _parquet_parts(folder: Path, domain: str) -> list[Path]:
    """The files of a Parquet folder, in the order in which pandas reads them."""
    entries = sorted(entry for entry in folder.iterdir() if not entry.name.startswith(("_", ".")))
    if not entries or not all(entry.suffix.lower() in _PARQUET and entry.is_file() for entry in entries):
        raise ValueError(
            f"{folder} (domain {domain!r}) is a folder, and can be streamed only if it holds Parquet files and "
            "nothing else. Give one file, or load a partitioned folder with pandas.read_parquet."
        )
    return entries


class ParquetSource(Source):
    """A Parquet file or a folder of them, shared out by row groups. ``y`` may name one of its columns."""

    def __init__(self, domain: str, path: Path, y: Any) -> None:
        self.label = y if isinstance(y, str) and not y.endswith(".npy") else None
        super().__init__(domain, y if self.label is None else None)
        self._groups: list[tuple[Path, int, int]] = []  # each row group's file, number there and rows
        self._columns: list[str] = []
        for part in _parquet_parts(path, domain) if path.is_dir() else [path]:
            with self._open(part) as file:
                self._check_columns(part, file.schema_arrow.names)
                groups = map(file.metadata.row_group, range(file.num_row_groups))
                self._groups += [(part, number, group.num_rows) for number, group in enumerate(groups)]
        self._check(sum(rows for *_, rows in self._groups))

    def _check_columns(self, path: Path, columns: list[str]) -> None:
        if self.label is not None and self.label not in columns:
            raise ValueError(
                f"{path} (domain {self.domain!r}) has no label column {self.label!r}. Name one of "
                f"{listing(columns)}."
            )
        if self._columns and columns != self._columns:
            raise ValueError(
                f"{path} (domain {self.domain!r}) has the columns {listing(columns)}, unlike the files before it "
                "in its folder. Write them all with the same columns."
            )
        self._columns = columns

    def _open(self, path: Path) -> Any:
        parquet = require("pyarrow.parquet", "parquet", "Reading Parquet")
        try:
            return parquet.ParquetFile(path, pre_buffer=False, buffer_size=1 << 16)
        except ValueError as error:
            raise ValueError(
                f"Cannot read {path} for domain {self.domain!r} ({error}). Write the file again."
            ) from None

    def _default_size(self) -> int:
        return 1 + _FILE_CELLS // len(self._columns)

    def chunks(self, rank: int = 0, ranks: int = 1, size: int | None = None) -> Iterator[Chunk]:
        own, size = share(len(self._groups), rank, ranks), size or self._default_size()
        start = sum(rows for *_, rows in self._groups[: own.start])
        for path, groups in groupby(self._groups[own.start : own.stop], key=itemgetter(0)):
            with self._open(path) as file:
                for _, number, _ in groups:
                    for batch in file.iter_batches(size, row_groups=[number], use_threads=False):
                        yield self._chunk(batch.to_pandas(), start)
                        start += len(batch)

    def _chunk(self, frame: Any, start: int) -> Chunk:
        if self.label is None:
            return Chunk(frame, self._labels(slice(start, start + len(frame))), start)
        return Chunk(frame, as_vector(frame.pop(self.label), self.domain), start)

    def count_chunks(self, rank: int = 0, ranks: int = 1, size: int | None = None) -> int:
        own, size = share(len(self._groups), rank, ranks), size or self._default_size()
        return sum(math.ceil(rows / size) for *_, rows in self._groups[own.start : own.stop])


class LoaderSource(Source):
    """An iterable of ``x`` or ``(x, y)``, or with ``domains`` one domain's part of mixed batches."""

    def __init__(self, domain: str, rows: Pass, y: Any = None, domains: tuple[str, ...] = ()) -> None:
        super().__init__(domain, y)
        self._pass, self.domains = rows, domains
        self.sharded, self.ordered = self._pass.sharded, self._pass.ordered
        self.repeatable = not isinstance(rows.batches, Iterator)
        self._used = False
        if self.y is not None and not self.ordered:
            raise ValueError(
                f"The loader of domain {domain!r} draws its rows in an order of its own, so separate labels "
                "cannot be paired with them. Let it yield (x, y)."
            )

    def chunks(self, rank: int = 0, ranks: int = 1, size: int | None = None) -> Iterator[Chunk]:
        if self._used:
            raise ValueError(
                f"The generator of domain {self.domain!r} has been read already. Give a new one, or an "
                "iterable that can start again, such as a DataLoader."
            )
        self._used = not self.repeatable
        start = self._pass.start
        for item in self._pass.batches:
            chunk = (
                unpack_domains(item, self.domains).get(self.domain)
                if self.domains
                else unpack(item, self.domain)
            )
            if chunk is None:
                continue
            y, stop = chunk.y, start + count_rows(chunk.x)
            if self.y is not None:
                y = self.y[start:stop]
                if stop > len(self.y):
                    check_lengths(self.domain, stop, len(self.y))
            yield chunk._replace(y=y, start=start)
            start = stop
        if self.y is not None and not self.sharded:
            self._check(start)

    def count_chunks(self, rank: int = 0, ranks: int = 1, size: int | None = None) -> int | None:
        return length(self._pass.batches)


class WeightedSource(Source):
    """Another source, with a weight for each row's label."""

    def __init__(self, source: Source, weights: Any) -> None:
        super().__init__(source.domain, None)
        self.source: Any = source
        self.sharded, self.repeatable, self.indexable = source.sharded, source.repeatable, source.indexable
        labelled = None if source.y is None else len(source.y)
        self.rows = getattr(source, "rows", labelled)
        self.weights = as_weights(weights, self.rows, self.domain)
        if not source.ordered:
            raise ValueError(
                f"The loader of domain {self.domain!r} draws its rows in an order of its own, so sample_weight "
                "cannot be paired with them. Let it yield (x, y, weights)."
            )

    def take(self, index: slice | np.ndarray) -> Chunk:
        return self.source.take(index)._replace(weights=self.weights[index])

    def chunks(self, rank: int = 0, ranks: int = 1, size: int | None = None) -> Iterator[Chunk]:
        for chunk in self.source.chunks(rank, ranks, size):
            weights = self.weights[chunk.start : chunk.start + count_rows(chunk.x)]
            if len(weights) < count_rows(chunk.x):
                raise ValueError(
                    f"sample_weight of domain {self.domain!r} is too short. Give one weight a row."
                )
            yield chunk._replace(weights=weights)

    def count_chunks(self, rank: int = 0, ranks: int = 1, size: int | None = None) -> int | None:
        return self.source.count_chunks(rank, ranks, size)


class CensoredSource(Source):
    """Another source, with a flag for each row that says whether its label is only a lower bound."""

    def __init__(self, source: Source, censored: Any, label_map: LabelMap | None) -> None:
        super().__init__(source.domain, None)
        self.source: Any = source
        self.sharded, self.repeatable, self.indexable = source.sharded, source.repeatable, source.indexable
        self.rows = getattr(source, "rows", None if source.y is None else len(source.y))
        self.flags, self._label_map = as_flags(censored, self.rows, self.domain), label_map
        if not source.ordered:
            raise ValueError(
                f"The loader of domain {self.domain!r} draws its rows in an order of its own, so censored cannot "
                "be paired with them. Let it read them in order, or give the rows as an array."
            )

    def _censored(self, chunk: Chunk, flags: np.ndarray) -> Chunk:
        if chunk.y is None:
            return chunk
        return chunk._replace(y=censor(chunk.y, flags, self.domain, self._label_map, chunk.start))

    def take(self, index: slice | np.ndarray) -> Chunk:
        return self._censored(self.source.take(index), self.flags[index])

    def chunks(self, rank: int = 0, ranks: int = 1, size: int | None = None) -> Iterator[Chunk]:
        stop = 0
        for chunk in self.source.chunks(rank, ranks, size):
            stop = chunk.start + count_rows(chunk.x)
            if stop > len(self.flags):
                as_flags(self.flags, stop, self.domain)
            yield self._censored(chunk, self.flags[chunk.start : stop])
        if ranks == 1:
            as_flags(self.flags, stop, self.domain)

    def count_chunks(self, rank: int = 0, ranks: int = 1, size: int | None = None) -> int | None:
        return self.source.count_chunks(rank, ranks, size)


def is_chunked(x: Any) -> bool:
    """Whether ``x`` yields chunks of rows, as opposed to being one table."""
    if isinstance(x, list | tuple):
        first = x[0] if x else None
        first = first[0] if isinstance(first, list | tuple) and first else first  # a chunk may be (x, y)
        return len(getattr(first, "shape", ())) == 2
    return isinstance(x, Iterable) and not (
        hasattr(x, "shape") or hasattr(x, "__array__") or isinstance(x, Mapping)
    )


def _open_source(domain: str, x: Any, y: Any) -> Source:
    if isinstance(x, str | os.PathLike):
        path = Path(x).expanduser()
        if not path.exists():
            raise FileNotFoundError(f"The file {path} for domain {domain!r} does not exist. Check the path.")
        if path.is_dir() or path.suffix.lower() in _PARQUET:
            return ParquetSource(domain, path, y)
        if path.suffix.lower() == ".npy":
            return NpySource(domain, path, y)
        raise ValueError(
            f"Cannot stream {path} for domain {domain!r}. Give a .npy or .parquet file, or load it."
        )
    if is_chunked(x):
        return LoaderSource(domain, one_pass(x), y)
    if isinstance(x, list | tuple) or hasattr(x, "shape"):
        return ArraySource(domain, x, y)
    raise ValueError(
        f"Domain {domain!r} is a {type(x).__name__}. Give an array, a tensor, a frame, a file or a DataLoader."
    )


def open_sources(X: Any, y: Any, label_map: LabelMap | None = None) -> dict[str, Source]:
    """A table for each entry of ``X``. A domain that ``y`` leaves out has no labels."""
    y = {} if y is None else y
    if not isinstance(X, Mapping) or not isinstance(y, Mapping) or not X:
        raise ValueError("X and y must be dicts from each domain's name to its rows and to its labels.")
    for domain in y:
        if domain not in X:
            raise ValueError(
                f"y has labels for domain {domain!r}, but X has only {listing(X)}. Use the same names."
            )
    check_label_map(label_map, X)
    return {domain: _open_source(domain, x, y.get(domain)) for domain, x in X.items()}
