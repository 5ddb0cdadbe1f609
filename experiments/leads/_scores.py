"""One table with most of its labels hidden, and the scores of predictions for those rows."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.metrics import balanced_accuracy_score, log_loss, roc_auc_score

from experiments.runner import Row

# Every method but the default and these two references is a peer.
DEFAULT, SITES_IGNORED, GIVEN_TIES = "default", "default, sites ignored", "pooled logistic, ties given"
REFERENCES = (SITES_IGNORED, GIVEN_TIES)


class TableSplit(NamedTuple):
    """The rows, their classes from 0, and which rows keep their labels."""

    X: pd.DataFrame
    truth: np.ndarray
    known: np.ndarray

    @property
    def shown(self) -> np.ndarray:
        """The labels, with NaN where they are hidden."""
        return np.where(self.known, self.truth, np.nan)

    def predict(self, peer: Any, columns: Any, output: str = "predict_proba") -> np.ndarray:
        """Fit a scikit-learn classifier to the labelled rows, and give a value for each row and class."""
        rows = np.asarray(columns)
        values = getattr(peer.fit(rows[self.known], self.truth[self.known]), output)(rows)
        return np.column_stack([-values, values]) if values.ndim == 1 else values

    def score(self, method: str, values: np.ndarray) -> Row:
        """AUC for two classes and balanced accuracy for more, in percent."""
        truth, values = self.truth[~self.known], values[~self.known]
        if self.truth.max() == 1:
            return {"method": method, "measure": "AUC", "score": 100 * roc_auc_score(truth, values[:, 1])}
        accuracy = balanced_accuracy_score(truth, values.argmax(axis=1))
        return {"method": method, "measure": "balanced accuracy", "score": 100 * accuracy}

    def score_with_loss(self, method: str, probabilities: np.ndarray) -> Row:
        """AUC, and the log-loss of probabilities kept 0.001 from 0 and 1."""
        loss = log_loss(self.truth[~self.known], probabilities[~self.known, 1].clip(0.001, 0.999))
        return self.score(method, probabilities) | {"log_loss": loss}
