"""What the first release of format 3 saved. ``python -m tests.promises.release_3`` wrote the fixtures there.

They stand for users' files, so never write them anew with a later release.
"""

import json

import numpy as np
import pandas as pd
from sklearn.base import is_classifier

from lpm_torch import LitLPM, LPMClassifier, LPMRegressor
from tests.promises.release_2 import data
from tests.support import FIXTURES, trainer

FOLDER = FIXTURES / "format_3"
ESTIMATORS = {
    "classes": LPMClassifier(domain="site"),
    "grades": LPMClassifier(domain="site", order=["low", "mid", "high"], head_l1=2.0),
    "times": LPMRegressor(domain="site"),
}


def answers(estimator, rows):
    results = {
        "predictions": (estimator.predict_proba if is_classifier(estimator) else estimator.predict)(rows),
        "intervals": estimator.predict_interval(rows),
        "contributions": estimator.contributions(rows).to_numpy(),
        "latent": estimator.transform(rows),
    }
    return {name: value.tolist() for name, value in results.items()}


def write():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(120, 3)).round(2)
    z = x @ [1.0, -0.7, 0.0] + rng.normal(size=120)
    frame = pd.DataFrame({"site": ["north", "south"] * 60, "p": x[:, 0], "q": np.exp(x[:, 1]).round(2)})
    frame = frame.assign(p=frame["p"].mask(x[:, 2] > 1.2), smoker=np.where(x[:, 2] > 0, "yes", "no"))
    rows = frame.head(6).assign(site=["north", "south", "new"] * 2, p=[0.3, None, -1.0, 2.0, 0.0, None])
    ESTIMATORS["classes"].fit(frame, z > 0)
    ESTIMATORS["grades"].fit(frame, np.array(["low", "mid", "high"])[np.digitize(z, [-0.7, 0.7])])
    ESTIMATORS["times"].fit(frame, np.exp(z.clip(max=1)), censored=z > 1)
    FOLDER.mkdir()
    expected = {"rows": json.loads(rows.to_json(orient="records"))}
    for name, estimator in ESTIMATORS.items():
        estimator.save(FOLDER / f"{name}.ckpt")
        expected[name] = answers(estimator, rows)
    runner, task = trainer(max_epochs=3), LitLPM.from_data(data(), mode="gradient")
    runner.fit(task, data())
    runner.save_checkpoint(FOLDER / "run.ckpt")
    expected["run"] = task.model.predict_proba(np.eye(5), "a").tolist()
    (FOLDER / "expected.json").write_text(json.dumps(expected))


if __name__ == "__main__":
    write()
