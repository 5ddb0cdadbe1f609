"""The numeric columns that the peers see. A missing category is a row of zeros, and other gaps are the mean."""

import pandas as pd

from experiments.baselines import standardise
from experiments.peers import normal_scores


def _numeric(X: pd.DataFrame) -> pd.DataFrame:
    return pd.get_dummies(X).astype(float)


def standardised(X: pd.DataFrame) -> pd.DataFrame:
    """Each column with mean 0 and variance 1."""
    return standardise(_numeric(X))


def on_scores(X: pd.DataFrame) -> pd.DataFrame:
    """The standardised normal scores of each column."""
    return standardise(normal_scores(_numeric(X)))


def on_own_scales(X: pd.DataFrame) -> pd.DataFrame:
    """The centred columns, all divided by one standard deviation."""
    columns = _numeric(X)
    centred = (columns - columns.mean()).fillna(0.0)
    return centred / centred.to_numpy().std()
