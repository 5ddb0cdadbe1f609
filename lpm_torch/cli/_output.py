"""The CSV that ``lpm predict`` writes, in which users' text stays text."""

import codecs
import csv
import io
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any, BinaryIO

from lpm_torch._atomic import atomic_write, held_back
from lpm_torch.data._words import text

_FORMULA = re.compile(r"[=@+\-\uff1d\uff20\uff0b\uff0d]")
_HARMLESS = re.compile(r"[+-]([0-9]*\.?[0-9]+([eE][+-]?[0-9]+)?)?")  # a number, or a sign alone


@contextmanager
def open_output(path: str | None) -> Iterator[BinaryIO]:
    """The file, or standard output. Neither gets anything unless the block ends without an error."""
    sys.stdout.flush()
    with held_back(_standard_output()) if path is None else atomic_write(path) as stream:
        yield stream


def _standard_output() -> Any:
    """What takes bytes for it. In a notebook, or under ``redirect_stdout``, it takes only text."""
    decode = codecs.getincrementaldecoder("utf-8")().decode
    return getattr(sys.stdout, "buffer", SimpleNamespace(write=lambda data: sys.stdout.write(decode(data))))


def inert(cell: object) -> str:
    """A cell as it was written, with ' before text that a spreadsheet would run as a formula."""
    shown = cell.strip() if isinstance(cell, str) and cell.isprintable() else text(cell)
    return f"'{shown}" if _FORMULA.match(shown) and not _HARMLESS.fullmatch(shown) else shown


def write_columns(stream: BinaryIO, columns: Sequence[Sequence[str]]) -> None:
    """Write the rows of some columns, whose cells are :func:`inert` or numbers."""
    rows, buffer = zip(*columns, strict=True), io.StringIO()
    cells = "".join(map("".join, columns))
    if any(special in cells for special in ',;"'):
        plain = csv.writer(buffer, lineterminator="\n")
        quoted = csv.writer(buffer, lineterminator="\n", quoting=csv.QUOTE_ALL)
        for row in rows:
            # Some spreadsheets also cut at semicolons, which would let the rest of a cell start a formula.
            (quoted if ";" in "".join(row) else plain).writerow(row)
    else:
        buffer.write("\n".join(map(",".join, rows)) + "\n")
    stream.write(buffer.getvalue().encode("utf-8", "replace"))
