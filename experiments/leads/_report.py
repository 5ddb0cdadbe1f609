"""The leads as Markdown tables.

Scores are averaged over a problem's splits, then over problems, and each ± is a standard error over problems.
The best peer is that with the best mean, chosen in hindsight.
"""

from collections.abc import Iterator

import pandas as pd

from experiments.leads._scores import DEFAULT, REFERENCES
from experiments.markdown import section
from experiments.runner import Row


def by_problem(cell: pd.DataFrame, value: str) -> pd.DataFrame:
    """The mean for each problem (rows) and method (columns), over the splits that every method has finished."""
    splits = cell.pivot(index=["problem", "split"], columns="method", values=value)
    return splits.dropna().groupby("problem").mean()


def _peers(means: pd.DataFrame) -> pd.Series:
    return means.drop(columns=[DEFAULT, *REFERENCES], errors="ignore").mean()


def _signed(value: float) -> str:
    return f"{value:+.2f}".replace("-", "−")


def _lead(means: pd.DataFrame, other: str) -> Row:
    leads = means[DEFAULT] - means[other]
    error = f" ± {leads.sem():.2f}" if len(leads) > 1 else ""
    return {
        "Its score": f"{means[other].mean():.2f}",
        "Lead": _signed(leads.mean()) + error,
        "Worst table": f"{_signed(leads.min())} ({leads.idxmin()})",
    }


def _losses(cell: pd.DataFrame) -> Row:
    if "log_loss" not in cell or cell["log_loss"].isna().all():
        return {}
    means = by_problem(cell, "log_loss")
    peers = _peers(means)
    lowest = {"Lowest peer's": f"{peers.min():.3f} ({peers.idxmin()})"} if len(peers) else {}
    return {"Log-loss": f"{means[DEFAULT].mean():.3f}"} | lowest


def _cells(table: pd.DataFrame) -> Iterator[tuple[Row, pd.DataFrame, pd.DataFrame]]:
    """The first columns, the rows and the mean scores of each work and number of labels."""
    for (work, labels, measure), cell in table.groupby(["work", "labels", "measure"], sort=False):
        means = by_problem(cell, "score")
        if DEFAULT in means and len(means):
            start = {"Work": work, "Labels": labels, "Score": measure, "Tables": len(means)}
            yield start | {"Default": f"{means[DEFAULT].mean():.2f}"}, cell, means


def _over_best_peer(table: pd.DataFrame) -> Iterator[Row]:
    for start, cell, means in _cells(table):
        peers = _peers(means)
        lead = {"Best peer": peers.idxmax()} | _lead(means, peers.idxmax()) if len(peers) else {}
        yield start | lead | _losses(cell)


def _over_references(table: pd.DataFrame) -> Iterator[Row]:
    for start, _, means in _cells(table):
        for reference in means.columns.intersection(REFERENCES):
            yield start | {"Reference": reference} | _lead(means, reference)


def markdown(table: pd.DataFrame, sources: str) -> str:
    """The default's leads. In the work related, a family counts as one table."""
    sections = [
        section(f"The default and its best peer (single tables: {sources} sources)", _over_best_peer(table)),
        section("The default and references that are not peers", _over_references(table)),
    ]
    return "\n".join(filter(None, sections)) or "The default has no results yet. Run `--parts default`.\n"
