"""The figure of the leads experiment."""

from pathlib import Path

import pandas as pd

from experiments.figures import COLOURS, MARKERS, panels
from experiments.leads._report import by_problem
from experiments.leads._scores import DEFAULT


def draw_lone(path: Path, table: pd.DataFrame) -> None:
    """Draw each method's mean AUC against the number of labels, if the default has run the work lone."""
    cells = table[table["work"] == "lone"].groupby("labels")
    scores = {int(labels): by_problem(cell, "score") for labels, cell in cells}
    means = pd.DataFrame({labels: cell.mean() for labels, cell in scores.items()}).T.sort_index()
    if DEFAULT not in means:
        return
    peers = means.drop(columns=DEFAULT).mean().sort_values(ascending=False).index
    count = max(map(len, scores.values()))
    with panels(path, 1, f"Mean AUC on {count} two-class table{'s' * (count != 1)}", dpi=160) as (axis,):
        axis.plot(means[DEFAULT], color=COLOURS[0], marker=MARKERS[0], linewidth=2.5, zorder=3, label="LPM")
        for peer, colour, marker in zip(peers, COLOURS[1:], MARKERS[1:], strict=False):
            axis.plot(means[peer], color=colour, marker=marker, markersize=4, linewidth=1.0, label=peer)
        axis.set(xscale="log", xlabel="Labelled rows", ylabel="AUC (%)")
        axis.set_xticks(means.index, map(str, means.index))
        axis.minorticks_off()
        axis.grid(alpha=0.25)
        axis.spines[["top", "right"]].set_visible(False)
        axis.legend(frameon=False, loc="lower right")
