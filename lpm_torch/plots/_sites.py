"""The picture of a validation that left whole sites out."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lpm_torch.plots._style import COLOURS, GREY, axis, label, name_rows, title

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def site_forest(results: pd.DataFrame, measure: str, *, ax: "Axes | None" = None) -> "Axes":
    """Draw each site's result with its interval. The last row is that of all sites together."""
    ax, rows, shown = axis(ax), np.arange(len(results)), 100 * results[["value", "low", "high"]]
    colours = [COLOURS[0]] * (len(results) - 1) + [COLOURS[1]]
    ax.axvline(50, color=GREY, linewidth=0.8)
    ax.hlines(rows, shown["low"], shown["high"], color=colours, linewidth=1.5)
    ax.scatter(shown["value"], rows, s=20, color=colours, zorder=3)
    for row, (count, value) in enumerate(zip(results["labelled"], shown["value"], strict=True)):
        note = f"{count:,} labelled" + (", all alike" if np.isnan(value) else "")
        ax.text(1.02, row, note, transform=ax.get_yaxis_transform(), va="center", size="small", color=GREY)
    name_rows(ax, results.index)
    ax.set_xlim(right=101)
    label(ax, x=f"{measure} (%), with 95% interval")
    title(ax, "Each site, predicted without its rows")
    return ax
