"""Checkpoints of format 3. Every release must open them: never write them anew."""

import json

import numpy as np
import pandas as pd
import pytest

from lpm_torch import LitLPM
from tests.promises.release_3 import ESTIMATORS, FOLDER, answers, data
from tests.support import trainer

EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@pytest.mark.filterwarnings("ignore:The fit never saw")
@pytest.mark.parametrize("name", ESTIMATORS)
def test_each_kind_of_label_answers_as_it_did_at_known_and_new_sites(name):
    estimator = type(ESTIMATORS[name]).load(FOLDER / f"{name}.ckpt")
    rows = pd.DataFrame(EXPECTED["rows"])
    # The doubt about a new site comes from seeded draws, which may differ between versions of torch.
    exact = (rows["site"] != "new").to_numpy()
    for key, found in answers(estimator, rows).items():
        found, saved = np.array(found), np.array(EXPECTED[name][key])
        np.testing.assert_allclose(found[exact], saved[exact], rtol=1e-8, atol=1e-10, err_msg=key)
        np.testing.assert_allclose(found, saved, atol=0.05 if key == "intervals" else 1e-8, err_msg=key)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_run_in_gradient_mode_predicts_as_it_did_and_resumes():
    task = LitLPM.load_from_checkpoint(FOLDER / "run.ckpt")
    np.testing.assert_allclose(task.model.predict_proba(np.eye(5), "a").tolist(), EXPECTED["run"], rtol=1e-8)
    trainer(max_epochs=5).fit(task, data(), ckpt_path=FOLDER / "run.ckpt")
    assert len(task.model.history) == 5
