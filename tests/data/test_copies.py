import numpy as np
import pytest

from lpm_torch.data._copies import group_copies


def groups_of(rows, **given):
    found = group_copies({"a": rows}, {"a": list(range(rows.shape[1]))}, given or None)
    return None if found is None else found["a"].tolist()


def readings(count=30, width=8):
    return np.random.default_rng(0).normal(size=(count, width)).round(2)


@pytest.mark.parametrize("width", [3, 8, 200])
def test_exact_copies_share_a_group_with_gaps_or_ids_of_their_own(width):
    rows = np.tile(readings(width=width), (3, 1))
    rows[::30, 1:2] = np.nan
    assert groups_of(rows) == groups_of(np.column_stack([np.arange(90), rows])) == 3 * list(range(30))


def test_one_copied_row_is_found():
    assert groups_of(readings()[[*range(30), 4]]) == [*range(30), 4]


def test_near_copies_share_a_group():
    rows = np.tile(readings(), (4, 1)) + 0.02 * np.random.default_rng(1).normal(size=(120, 8))
    assert groups_of(rows) == 4 * list(range(30))


@pytest.mark.parametrize("count", [12, 60, 500])
@pytest.mark.parametrize("width", [1, 4, 6, 30])
def test_ordinary_rows_are_no_copies(count, width):
    assert groups_of(np.random.default_rng(0).normal(size=(count, width))) is None


def test_equal_rows_among_a_few_flags_are_different_people():
    assert groups_of(np.random.default_rng(0).integers(0, 2, size=(200, 5))) is None


def test_copies_join_the_given_groups():
    assert groups_of(readings()[[0, 1, 2, 3, 0, 5]], a=np.array([7, 7, -1, -2, 9, 9])) == [0, 0, 1, 2, 0, 0]


def test_tables_are_compared_on_the_columns_that_they_share():
    rows = {"a": readings()[:, :6], "b": readings()[::-1, :1:-1], "c": readings()[:0]}
    found = group_copies(rows, {"a": list("abcdef"), "b": list("hgfedc"), "c": list("abcdefgh")})
    assert found["a"].tolist() == found["b"][::-1].tolist() == list(range(30))
