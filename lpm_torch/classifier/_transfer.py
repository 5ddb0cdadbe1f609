"""Did the other tables help this one? Cross-validation over the labelled rows."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn import config_context
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler

from lpm_torch._checks import integer
from lpm_torch.classifier._roc import calibration_table, half_width, roc_table
from lpm_torch.data._auc import auc_by_row, share_below
from lpm_torch.data._folds import deal_folds, is_testable

# Fits the tables named by the keys on their class codes (NaN: unlabelled), and returns a function from
# a table's name and rows to probabilities with a column for each code that it saw, in order.
Trainer = Callable[[Mapping[str, np.ndarray]], Callable[[str, np.ndarray], np.ndarray]]

_LOGISTIC_C = (1.0, 0.1)
_FEWEST_FOR_INTERVAL = 5  # labelled rows, or groups of them, outside the largest class
_GAINS = [f"gain_over_{rival}{end}" for rival in ("alone", "logistic") for end in ("", "_low", "_high")]
_COLUMNS = ["labelled", "auc_joint", "auc_alone", "auc_logistic", *_GAINS, "verdict"]


@dataclass(frozen=True, eq=False, repr=False)
class TransferReport:
    """Cross-validated AUC of each table: fitted with the others, fitted alone, and by logistic regression.

    It holds aggregates only, no rows. ``str(report)`` is a table for printing.

    Attributes
    ----------
    table : pandas.DataFrame
        One row a table. ``labelled`` counts its labelled rows. ``auc_joint``, ``auc_alone`` and
        ``auc_logistic`` lie between 0 and 1; beyond two classes they are means of one class against the
        rest. ``gain_over_alone`` and ``gain_over_logistic`` are differences of those, with the ends of
        their paired 95% intervals in ``..._low`` and ``..._high``. ``verdict`` is ``"helped"``,
        ``"hurt"`` or ``"no clear effect"`` by the interval of ``gain_over_alone``, or says why there is
        no answer: ``"only table"``, ``"too few labels"``, ``"one class"`` or ``"no labels"``.
    curves : dict
        For each table with an AUC, ``"roc"`` (columns ``false_positive_rate``, ``joint``, ``alone``,
        ``logistic``) and the joint fit's ``"calibration"`` (``predicted``, ``observed``, ``count``).
    cv : int
        The number of folds.
    """

    table: pd.DataFrame
    curves: dict[str, dict[str, pd.DataFrame]]
    cv: int

    def __repr__(self) -> str:
        shown = self.table[["labelled"]].rename_axis(None)
        for method in ("joint", "alone", "logistic"):
            shown[method] = [
                "-" if np.isnan(auc) else f"{100 * auc:.1f}" for auc in self.table[f"auc_{method}"]
            ]
        for rival in ("alone", "logistic"):
            gains = self.table[[name for name in _GAINS if rival in name]].to_numpy(dtype=float)
            shown[f"joint - {rival}"] = [_format_gain(*gain) for gain in 100 * gains]
        shown["verdict"] = self.table["verdict"]
        return f"AUC (%) by {self.cv}-fold cross-validation, with 95% intervals\n{shown.to_string()}"


def _format_gain(gain: float, low: float, high: float) -> str:
    if np.isnan(low):
        return "-" if np.isnan(gain) else f"{gain:+.1f}"
    return f"{gain:+.1f} [{low:+.1f}, {high:+.1f}]"


def report_to_data(report: TransferReport) -> dict[str, Any]:
    """Return the report as plain data, with None for NaN."""
    table = report.table.reset_index().astype(object)
    return {
        "cv": report.cv,
        "table": table.where(table.notna(), None).to_dict("list"),
        "curves": {
            domain: {name: frame.to_dict("list") for name, frame in curves.items()}
            for domain, curves in report.curves.items()
        },
    }


def report_from_data(data: Mapping[str, Any]) -> TransferReport:
    table = pd.DataFrame(data["table"]).set_index("domain").astype(dict.fromkeys(_COLUMNS[1:-1], float))
    curves = {
        domain: {name: pd.DataFrame(columns) for name, columns in own.items()}
        for domain, own in data["curves"].items()
    }
    return TransferReport(table, curves, data["cv"])


@dataclass
class Study:
    """One table's part in the cross-validation."""

    codes: np.ndarray  # the class code of every row, NaN if unlabelled
    labelled: np.ndarray  # the encoded labelled rows
    reference: np.ndarray  # a sample of all the encoded rows
    groups: np.ndarray | None = None  # for each labelled row, a number that the rows of one person share

    def __post_init__(self) -> None:
        self.positions = np.flatnonzero(~np.isnan(self.codes))
        self.classes = self.codes[self.positions].astype(int)


def cross_validate(
    studies: Mapping[str, Study],
    train: Trainer,
    n_classes: int,
    cv: int,
    seed: int,
    callback: Callable[[dict[str, int]], object] | None,
) -> TransferReport:
    """Hide one fold of every table's labels at a time; the hidden rows stay in the fit, unlabelled."""
    cv = integer("cv, the number of folds,", cv, least=2)
    classes = {domain: study.classes for domain, study in studies.items()}
    groups = {domain: study.groups for domain, study in studies.items() if study.groups is not None}
    folds = deal_folds(classes, cv, np.random.default_rng(seed), groups or None)
    testable = [domain for domain in studies if is_testable(classes[domain], folds[domain])]
    tested = {
        fold: [domain for domain in testable if (folds[domain] == fold).any()]
        for fold in sorted({fold for domain in testable for fold in folds[domain].tolist() if fold >= 0})
    }
    several = len(studies) > 1
    progress = {"done": 0, "total": sum(1 + several * len(domains) for domains in tested.values())}

    def fit(codes: Mapping[str, np.ndarray]) -> Callable[[str, np.ndarray], np.ndarray]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # the fit on all the labels has given them already
            predict = train(codes)
        progress["done"] += 1
        if callback is not None:
            callback(dict(progress))
        return predict

    scores = {domain: _Scores(study, n_classes) for domain, study in studies.items()}
    for fold, domains in tested.items():
        visible = {domain: study.codes.copy() for domain, study in studies.items()}
        for domain, study in studies.items():
            visible[domain][study.positions[folds[domain] == fold]] = np.nan
        joint = fit(visible)
        for domain in domains:
            alone = fit({domain: visible[domain]}) if several else joint
            own, hidden = scores[domain], folds[domain] == fold
            own.record("joint", hidden, joint(domain, own.rows), seen_codes(visible))
            own.record("alone", hidden, alone(domain, own.rows), seen_codes({domain: visible[domain]}))
            own.record_logistic(hidden)

    rows, curves = [], {}
    for domain, study in studies.items():
        row: dict[str, Any] = {"labelled": len(study.classes)}
        if domain in testable:
            figures, curves[domain] = scores[domain].summarise(folds[domain] >= 0, several)
            row |= figures
        else:
            row["verdict"] = {0: "no labels", 1: "one class"}.get(len(set(study.classes)), "too few labels")
        rows.append(row)
    table = pd.DataFrame(rows, index=pd.Index(list(studies), name="domain"), columns=_COLUMNS)
    return TransferReport(table, curves, cv)


def seen_codes(codes: Mapping[str, np.ndarray]) -> np.ndarray:
    """The class codes that occur in any of the tables, in order."""
    every = np.concatenate([own[~np.isnan(own)] for own in codes.values()])
    return np.unique(every).astype(int)


class _Scores:
    """The out-of-fold scores of one table's labelled rows, by method.

    Each fold's model has its own intercept and scale, and pooling raw probabilities over folds would
    mistake that for bad ranking. So a row is scored by its percentile among the reference rows.
    """

    def __init__(self, study: Study, n_classes: int) -> None:
        self.classes, self.groups, self.n_classes = study.classes, study.groups, n_classes
        self.rows = np.concatenate([study.labelled, study.reference])
        self.percentiles: dict[Any, np.ndarray] = {}
        self.probabilities = np.zeros((len(study.classes), n_classes))

    def record(self, method: Any, hidden: np.ndarray, predicted: np.ndarray, seen: np.ndarray) -> None:
        own, reference = predicted[: len(hidden)][hidden], predicted[len(hidden) :]
        percentiles = self.percentiles.setdefault(method, np.zeros((len(hidden), self.n_classes)))
        for column, code in enumerate(seen):
            place = share_below(own[:, column], reference[:, column])
            # The second term is less than one place, and orders the rows that share a place.
            percentiles[hidden, code] = place + own[:, column] / (4 * len(reference))
            if method == "joint":
                self.probabilities[hidden, code] = own[:, column]

    def record_logistic(self, hidden: np.ndarray) -> None:
        with config_context(transform_output="default"):
            filled = SimpleImputer(keep_empty_features=True).fit_transform(self.rows)
            rows = StandardScaler().fit_transform(filled)
        for strength in _LOGISTIC_C:
            model = LogisticRegression(C=strength, max_iter=1000)
            model.fit(rows[: len(hidden)][~hidden], self.classes[~hidden])
            self.record(strength, hidden, model.predict_proba(rows), model.classes_)

    def summarise(self, tested: np.ndarray, several: bool) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
        classes = self.classes[tested]
        found = {method: auc_by_row(score[tested], classes) for method, score in self.percentiles.items()}
        methods = {
            "joint": "joint",
            "alone": "alone",
            "logistic": max(_LOGISTIC_C, key=lambda c: found[c][0]),
        }
        row: dict[str, Any] = {f"auc_{name}": found[method][0] for name, method in methods.items()}
        groups = np.arange(len(classes)) if self.groups is None else self.groups[tested]
        enough = len(np.unique(groups[classes != np.bincount(classes).argmax()])) >= _FEWEST_FOR_INTERVAL
        for rival in ("alone", "logistic"):
            gain = row["auc_joint"] - row[f"auc_{rival}"]
            shares = found["joint"][1] - found[methods[rival]][1]
            half = half_width(shares, classes, groups) if enough else np.nan
            name = f"gain_over_{rival}"
            row |= {name: gain, f"{name}_low": max(gain - half, -1.0), f"{name}_high": min(gain + half, 1.0)}
        row["verdict"] = _verdict(row["gain_over_alone_low"], row["gain_over_alone_high"], several)
        roc = roc_table({name: self.percentiles[method][tested] for name, method in methods.items()}, classes)
        return row, {"roc": roc, "calibration": calibration_table(self.probabilities[tested], classes)}


def _verdict(low: float, high: float, several: bool) -> str:
    if not several:
        return "only table"
    if np.isnan(low):
        return "too few labels"
    return "helped" if low > 0 else "hurt" if high < 0 else "no clear effect"
