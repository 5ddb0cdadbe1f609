"""A small table with a grade, an amount and a censored time that follow one hidden score."""

import numpy as np
import pandas as pd

ORDER = ["none", "mild", "severe"]  # which is not the sorted order


def patients(seed=0, n=160):
    """The features, and a frame of the outcomes with the score behind them."""
    rng = np.random.default_rng(seed)
    score = rng.normal(size=n)
    noisy = score + 0.5 * rng.normal(size=(5, n))
    X = pd.DataFrame({"age": 60 + 10 * noisy[0], "marker": np.exp(noisy[1]), "pulse": 80 - 8 * noisy[2]})
    X["ward"] = rng.choice(["east", "west"], n)
    X.loc[rng.random(n) < 0.1, "pulse"] = np.nan
    event, end = 300 * np.exp(noisy[3]), rng.uniform(100, 1200, n)
    outcomes = {
        "grade": np.array(ORDER, object)[np.digitize(noisy[4], [-0.4, 0.6])],
        "amount": 5 * np.exp(noisy[4] / 2),
    }
    outcomes |= {"days": np.minimum(event, end).round(), "censored": event > end, "score": score}
    return X, pd.DataFrame(outcomes)


def follows(predicted, outcomes):
    """The rank correlation with the hidden score."""
    return pd.Series(np.asarray(predicted)).corr(outcomes["score"].reset_index(drop=True), method="spearman")
