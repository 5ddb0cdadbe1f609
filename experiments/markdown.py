"""Tables of results in Markdown."""

from collections.abc import Iterable

import pandas as pd

from experiments.runner import Row


def section(title: str, rows: Iterable[Row]) -> str:
    """A heading and a table, or nothing if there are no rows."""
    frame = pd.DataFrame(rows).fillna("").astype(str)
    lines = [frame.columns, ["---"] * frame.shape[1], *frame.to_numpy()]
    return f"## {title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines) if len(frame) else ""
