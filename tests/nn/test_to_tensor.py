"""Raw frames as the numbers that loaders, encoders and exported graphs take."""

import copy
import warnings

import numpy as np
import pandas as pd
import pytest
import torch

from lpm_torch import LatentProbitModel, LPMClassifier
from tests.lightning.frames import FRAMES, LABELS
from tests.support import fit

FRAME = FRAMES["south"]


@pytest.fixture(scope="module")
def model():
    return LPMClassifier().fit(FRAMES, LABELS).model_


def test_the_numbers_are_the_encoded_cells(model):
    frame = FRAME.assign(note="extra").iloc[:, ::-1]
    rows = model.to_tensor(frame, "south")
    assert rows.dtype == torch.float64 and rows.is_contiguous()
    found = pd.DataFrame(rows.numpy(), columns=model.columns("south"))
    assert frame[["age", "seen", "ward"]].isna().any().all()
    np.testing.assert_array_equal(found["age"], frame["age"])
    np.testing.assert_array_equal(found["seen (date)"], (frame["seen"] - pd.Timestamp(0)).dt.days)
    east = (frame["ward"] == "east").astype(float).where(frame["ward"].notna())
    np.testing.assert_array_equal(found["ward=east"], east)
    assert model.to_tensor(frame[:0], "south").shape == (0, model.width("south"))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.float16, torch.bfloat16])
def test_the_model_answers_as_for_the_frame(model, dtype):
    model = copy.deepcopy(model).to(dtype)
    rows = model.to_tensor(FRAME, "south")
    assert rows.dtype == (torch.float64 if dtype == torch.float64 else torch.float32)
    torch.testing.assert_close(model(rows, "south"), model(FRAME, "south"))
    torch.testing.assert_close(model.encoder("south")(rows), model.encode(FRAME, "south"))


@pytest.mark.parametrize("wrap", [lambda x: pd.DataFrame(x, copy=False), np.asarray, torch.from_numpy])
@pytest.mark.parametrize("width", [1, 3])
def test_the_result_is_a_copy(wrap, width):
    values = np.ones((4, width))
    LatentProbitModel({"a": width}).double().to_tensor(wrap(values), "a").zero_()
    assert values.all()


def test_a_column_that_float32_would_blur_is_named():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"dose": 1e9 * rng.normal(size=40), "clock": 1.7e9 + 1e4 * rng.normal(size=40)})
    model = LatentProbitModel({"a": list(frame)}, 1)
    with pytest.warns(UserWarning, match=r"columns 'clock' of domain 'a'.*model\.double\(\)"):
        model.to_tensor(frame, "a")
    fit(model, {"a": frame}, {"a": frame["dose"] > 0}, max_iter=0)
    with pytest.warns(UserWarning, match="columns 'clock' of"):
        model.to_tensor(frame[:1], "a")  # one row has no spread, but the model knows the column's
    with warnings.catch_warnings(action="error"):
        np.testing.assert_array_equal(model.double().to_tensor(frame, "a"), frame)


def test_bad_rows_are_refused(model):
    with pytest.raises(ValueError, match="lack these columns.*'dose'"):
        model.to_tensor(FRAME.drop(columns="dose"), "south")
    with pytest.raises(ValueError, match="Unknown domain 'west'"):
        model.to_tensor(FRAME, "west")
    with pytest.raises(ValueError, match="row 0, column 1 is infinite"):
        LatentProbitModel({"a": 2}).to_tensor([[0.0, np.inf]], "a")
