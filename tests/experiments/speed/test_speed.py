import numpy as np
import pandas as pd
import pytest

from experiments.__main__ import main
from experiments.speed._command import _python
from experiments.speed._measure import allocated


def test_a_case_is_refreshed_alone(tmp_path):
    command = ["speed", "--quick", "--output", str(tmp_path), "--only"]
    assert main([*command, "sites", "matching"]) == 0
    first = pd.read_csv(tmp_path / "speed-quick.csv").set_index("case")
    assert first["ratio"].tolist() == pytest.approx((first["numerator"] / first["denominator"]).tolist())
    assert main([*command, "matching", "--fresh"]) == main([*command, "sites", "matching"]) == 0
    second = pd.read_csv(tmp_path / "speed-quick.csv").set_index("case")
    assert second.loc["sites", "numerator"].tolist() == first.loc["sites", "numerator"].tolist()
    assert second.loc["matching", "numerator"].tolist() != first.loc["matching", "numerator"].tolist()


def test_every_format_is_measured_in_rows_and_in_columns(tmp_path):
    assert main(["speed", "--quick", "--output", str(tmp_path), "--only", "files"]) == 0
    measures = pd.read_csv(tmp_path / "speed-quick.csv")["measure"]
    assert measures.str.split().str[-1].value_counts().to_dict() == {"rows": 8, "columns": 8, "sheets": 1}


def test_the_memory_gauges_see_a_known_allocation_and_not_the_parent():
    assert allocated(lambda: np.ones(2**20)) == pytest.approx(8, abs=0.1)
    idle, busy = (_python("-c", f"b'x' * {megabytes} * 2**20")[1] for megabytes in (0, 80))
    assert idle < 50 and 70 < busy < 130
