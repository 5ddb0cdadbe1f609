"""The results of the accuracy experiment as Markdown tables."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from experiments.accuracy import _default, _harm
from experiments.accuracy._default import DEFAULT
from experiments.accuracy._differences import CELL, best_peer, by_problem, differences, mean_and_error
from experiments.markdown import section
from experiments.runner import Row

_DIGITS = {"auc": 2, "log_loss": 3, "coverage": 1, "width": 2}

# Each is a method and its reference.
_COMPARISONS = [
    (DEFAULT, _default.ALONE),
    (_default.SCRAMBLED, _default.SCRAMBLED_ALONE),
    *((case, DEFAULT) for case in _harm.CASES),
    (_default.PROBE, DEFAULT),
    (_default.CARRIED_PROBE, DEFAULT),
]


def _estimate(rows: pd.DataFrame, score: str, sign: str = "+") -> str:
    mean, error = mean_and_error(rows, score)
    digits = _DIGITS[score]
    text = f"{mean:{sign}.{digits}f}" + ("" if np.isnan(error) else f" ± {error:.{digits}f}")
    return "" if np.isnan(mean) else text.replace("-", "−")


def _gaps(gaps: pd.DataFrame) -> Row:
    """The AUC differences over all problems, and on the problem where their mean is lowest."""
    worst = gaps.groupby("problem")["auc"].mean().idxmin()
    return {
        "Splits": gaps["split"].nunique(),
        "AUC difference": _estimate(gaps, "auc"),
        "On the worst problem": f"{_estimate(gaps[gaps['problem'] == worst], 'auc')} ({worst})",
    }


def _cells(table: pd.DataFrame) -> Iterator[tuple[Row, pd.DataFrame]]:
    for (suite, labels), cell in table.groupby(CELL, sort=False):
        yield {"Suite": suite, "Labels": labels}, cell


def _contests(table: pd.DataFrame) -> Iterator[tuple[Row, pd.DataFrame]]:
    """The cells in which both the default and its peers have run."""
    for key, cell in _cells(table):
        if cell["peer"].any() and (cell["method"] == DEFAULT).any():
            yield key, cell


def _loss_less_lowest(rows: pd.DataFrame) -> str:
    return _estimate(differences(rows, DEFAULT, best_peer(rows, "log_loss")), "log_loss")


def against_best_peer(table: pd.DataFrame) -> Iterator[Row]:
    """The default less the peer that is best over the suite."""
    for key, cell in _contests(table):
        peer = best_peer(cell, "auc")
        gaps = _gaps(differences(cell, DEFAULT, peer))
        yield key | {"Best peer": peer} | gaps | {"Log-loss, less the lowest peer's": _loss_less_lowest(cell)}


def _against_own_best_peer(table: pd.DataFrame) -> Iterator[Row]:
    for key, cell in _contests(table):
        for problem, rows in cell.groupby("problem", sort=False):
            if rows["peer"].any():
                peer = best_peer(rows, "auc")
                yield key | {
                    "Problem": problem,
                    "Default's AUC": f"{rows.loc[rows['method'] == DEFAULT, 'auc'].mean():.1f}",
                    "Best peer": peer,
                    "AUC difference": _estimate(differences(rows, DEFAULT, peer), "auc"),
                    "Log-loss, less the lowest peer's": _loss_less_lowest(rows),
                }


def _comparisons(table: pd.DataFrame) -> Iterator[Row]:
    for method, reference in _COMPARISONS:
        for key, gaps in _cells(differences(table, method, reference)):
            loss = {"Log-loss difference": _estimate(gaps, "log_loss")}
            yield {"Fit": method, "Less": reference} | key | _gaps(gaps) | loss


def _without_labels(table: pd.DataFrame) -> Iterator[Row]:
    rows = table[(table["method"] == DEFAULT) & table["labels"].str.endswith(", 0")]
    rows = rows.assign(log_loss=rows["log_loss"] - np.log(2))
    for problem, some in pd.concat([rows.assign(problem="all"), rows]).groupby("problem", sort=False):
        yield {"Problem": problem, "AUC": _estimate(some, "auc", ""), "Log-loss": _estimate(some, "log_loss")}


def _means(table: pd.DataFrame, score: str) -> Iterator[Row]:
    for method, rows in by_problem(table).groupby("method", sort=False):
        means = {"{Suite} ({Labels})".format(**key): cell[score].mean() for key, cell in _cells(rows)}
        texts = {name: f"{mean:.{_DIGITS[score]}f}" for name, mean in means.items() if not np.isnan(mean)}
        yield {"Method": method} | texts


def _coverage(table: pd.DataFrame) -> Iterator[Row]:
    for problem, rows in pd.concat([table, table.assign(problem="all")]).groupby("problem", sort=False):
        yield {"Model": problem} | {
            f"{labels} labels": f"{_estimate(cell, 'coverage', '')} ({cell['width'].mean():.2f})"
            for labels, cell in rows.groupby("labels", sort=False)
        }


def _sections(table: pd.DataFrame) -> Iterator[str]:
    known = table["suite"] == "known"
    scored = table[~known]
    if len(scored):
        yield section("The default, less the best peer of the suite", against_best_peer(scored))
        yield section("One fit, less another", _comparisons(scored))
        yield section("A table with no labels: log-loss less that of predicting 0.5", _without_labels(scored))
        methods = scored[scored["peer"] | scored["method"].isin([DEFAULT, _default.ALONE])]
        for suites in ("AB", "DH", "EF"):
            some = methods[methods["suite"].isin(list(suites))]
            yield section("Mean AUC, by suite (labels)", _means(some, "auc"))
            yield section("Mean log-loss, by suite (labels)", _means(some, "log_loss"))
        yield section("The default, less the best peer of each problem", _against_own_best_peer(scored))
    if known.any():
        yield section("Coverage of the 90% intervals in percent (mean width)", _coverage(table[known]))


def markdown(table: pd.DataFrame) -> str:
    """Every table for which there are results. Each ± is a standard error over splits."""
    return "\n".join(filter(None, _sections(table)))
