"""Figures of means with standard errors."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from experiments.runner import summarise
from lpm_torch._atomic import atomic_write
from lpm_torch._extras import require

# Each colour has its own marker, so that a figure also reads in grey.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#888888", "#7b3294")
MARKERS = "osD^vPX*<"


@contextmanager
def panels(
    path: Path, count: int, title: str, columns: int = 3, sharey: bool = False, dpi: int = 100
) -> Iterator[list[Any]]:
    """Give ``count`` axes to draw on, add one legend for those without their own, and save a PNG."""
    columns = min(columns, count)
    rows = -(-count // columns)
    size = (max(4.0 * columns, 7.0), 3.2 * rows + 1.1)
    figure = require("matplotlib.figure", "plot", "Drawing a figure").Figure(size, layout="constrained")
    axes = list(figure.subplots(rows, columns, sharey=sharey, squeeze=False).ravel())
    for unused in axes[count:]:
        unused.remove()
    yield axes[:count]
    entries: dict[str, Any] = {}
    for axis in axes[:count]:
        if axis.get_legend() is None:
            handles, labels = axis.get_legend_handles_labels()
            entries.update(zip(labels, handles, strict=True))
    if entries:
        across = min(len(entries), max(columns + 1, 3))
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=across, frameon=False)
    figure.suptitle(title)
    with atomic_write(path) as stream:
        figure.savefig(stream, format="png", dpi=dpi)


def curves(
    axis: Any,
    table: pd.DataFrame,
    x: str,
    y: str,
    by: str = "method",
    unit: str = "split",
    order: Sequence[Any] | None = None,
) -> None:
    """Draw the mean of ``y`` against ``x`` for each value of ``by``, with one standard error over ``unit``.

    Give the same ``order`` of all values of ``by`` to each panel, and they keep their colours.
    """
    summary = summarise(table, [by, x], y, unit)
    present = list(table[by].unique())
    styles = itertools.cycle(zip(COLOURS, MARKERS, strict=True))
    for name, (colour, marker) in zip(present if order is None else order, styles, strict=False):
        if name in present:
            line = summary.loc[name].sort_index()
            style = {"color": colour, "marker": marker, "markersize": 4, "linewidth": 1.2, "capsize": 2}
            axis.errorbar(line.index, line["mean"], line["sem"].fillna(0.0), label=str(name), **style)
    axis.set(xlabel=x, ylabel=y)
    axis.grid(alpha=0.25)
    axis.spines[["top", "right"]].set_visible(False)
