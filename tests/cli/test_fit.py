import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lpm_torch import LPMClassifier

FIT = "fit --output m.ckpt --cv 0 "
PAIR = FIT + "a.csv b.csv --id id --label diagnosis "
ALONE = FIT + "a.csv --id id --label diagnosis "


def fitted(result):
    assert result.status == 0, result.err
    return LPMClassifier.load("m.ckpt")


def relabel(table, path, **new):
    table.assign(diagnosis=table["diagnosis"].map(new)).to_csv(path, index=False)


def test_fit_is_the_classifier_on_the_files_and_says_what_it_read(lpm, tables):
    tables["b"].to_excel("b.xlsx", index=False)
    result = lpm("fit a.csv b.xlsx --label diagnosis --id id --output m.ckpt --cv 2")
    X = {name: table.drop(columns=["id", "diagnosis"]) for name, table in tables.items()}
    y = {name: table["diagnosis"] for name, table in tables.items()}
    direct = LPMClassifier().fit(X, y)
    np.testing.assert_allclose(fitted(result).predict_proba(X["b"], "b"), direct.predict_proba(X["b"], "b"))
    assert result.err.splitlines() == ["Reading 2 files", "Fitting", "Cross-validating"]
    sick = (y["a"] == "Sick").sum()
    for fact in ("a: 60 rows, 30 labelled", f"Sick ({sick} rows)", "1 column: 'town'", "Tied columns: 'age'"):
        assert fact in result.out
    assert (
        str(direct.transfer_report(X, y, cv=2, groups={n: t["id"] for n, t in tables.items()})) in result.out
    )


def test_untidy_files_give_the_clean_files_model(lpm, tables, model):
    a, b = tables["a"], tables["b"]
    a.loc[1, "diagnosis"], a.loc[2, "town"] = f" {a.loc[1, 'diagnosis'].upper()} ", a.loc[2, "town"].lower()
    content = "Study of 2024\n\n" + a.to_csv(index=False, sep=";", decimal=",", na_rep="?")
    Path("a.csv").write_bytes(content.encode("cp1252"))
    b.assign(diagnosis=b["diagnosis"].str.lower()).rename(columns=str.upper).to_parquet("b.parquet")
    result = lpm(FIT + "a.csv b.parquet --label Diagnosis --id ID")
    assert list(fitted(result).tied_columns_) == ["age"]
    assert "read as one value" in result.warnings
    for name in ("a.csv", "b.csv"):
        ours, clean = (lpm("predict", path, name).frame.iloc[:, 2:] for path in ("m.ckpt", model))
        np.testing.assert_allclose(ours, clean, atol=1e-7)


def test_labels_spelled_differently_need_a_map(lpm, tables, model):
    relabel(tables["b"], "b.csv", Sick=4, Well=2)  # written as 4.0 and 2.0
    assert "--map b=2:CLASS,4:CLASS" in lpm(PAIR).error
    assert fitted(lpm(PAIR + "--map b=2:Well,4:Sick")).classes_.tolist() == ["Sick", "Well"]
    assert lpm("predict m.ckpt b.csv").out == lpm("predict", model, "b.csv").out
    assert len(fitted(lpm(PAIR + "--map 2:2")).classes_) == 4
    assert "no label '3' is in any file" in lpm(PAIR + "--map 3:Well").warnings
    assert "0 labelled" in lpm(PAIR + "--map 2:,4:").out


def test_small_differences_in_a_label_do_not_make_a_class(lpm, tables):
    relabel(tables["b"][:20], "b.csv", Sick="Ｓｉｃｋ", Well="well.")
    assert fitted(lpm(PAIR)).classes_.tolist() == ["Sick", "Well"]


def test_a_value_may_start_with_a_minus(lpm, tables):
    relabel(tables["a"], "a.csv", Sick=1, Well=-1)
    assert fitted(lpm(ALONE)).classes_.tolist() == [-1, 1]
    assert fitted(lpm(ALONE + "--map -1:no,1:yes --missing -9,-99")).classes_.tolist() == ["no", "yes"]


def test_labels_that_partly_overlap_are_warned_of_in_the_commands_terms(lpm, tables):
    relabel(tables["b"], "b.csv", Sick="Sick", Well="Fine")
    result = lpm(PAIR)
    assert "3 classes" in result.warnings and "--map" in result.warnings and "label_map" not in result.err


def test_a_label_column_and_positive_values_for_each_file(lpm, tables):
    b = tables["b"]
    stage = b["diagnosis"].map({"Sick": 1, "Well": 0}) * (1 + (b["age"] > 11))
    b.drop(columns="diagnosis").assign(stage=stage).to_csv("b.csv", index=False)
    options = PAIR + "--label b.csv=stage --positive sick "
    assert "--positive b=VALUE" in lpm(options).error
    result = lpm(options + "--positive b=1,2")
    assert fitted(result).classes_.tolist() == ["negative", "positive"]
    assert f"positive ({(b['diagnosis'] == 'Sick').sum()} rows, from 1, 2)" in result.out


def test_a_file_without_labels(lpm, tables):
    tables["b"].drop(columns="diagnosis").to_csv("b.csv", index=False)
    assert "--label b= if it has none" in lpm(PAIR).error
    assert "b: 60 rows, 0 labelled" in lpm(PAIR + "--label b=").out


def test_files_without_headers_are_tied_only_when_named(lpm, tables):
    for name, rows in {"p": slice(0, 30), "q": slice(30, 60)}.items():
        tables["b"][rows].to_csv(f"{name}.dat", header=False, index=False, sep=" ", na_rep="?")
    assert fitted(lpm(FIT + "p.dat q.dat --label last --id 1")).tied_columns_ == {}
    named = FIT + "p.dat q.dat --no-header --names id,w,x,y,z,class --label class --id id "
    assert list(fitted(lpm(named)).tied_columns_) == ["w", "x", "y", "z"]
    assert fitted(lpm(named + "--no-tie")).tied_columns_ == {}


def test_files_of_one_name_get_different_names(lpm, tables):
    for folder in ("north", "south"):
        Path(folder).mkdir()
        tables["b"].to_csv(f"{folder}/data.csv", index=False)
    assert fitted(lpm(FIT + "north south --label diagnosis --id id")).domains_ == ("north/data", "south/data")


def test_a_folder_is_read_in_natural_order(lpm, tables):
    Path("sites").mkdir()
    for name in ("site10.csv", "site2.CSV", "~$site2.xlsx", "notes.md"):
        tables["b"].to_csv(f"sites/{name}", index=False)
    assert fitted(lpm(FIT + "sites --label diagnosis --id id")).domains_ == ("site2", "site10")


def test_names_that_an_ascii_locale_could_not_decode(lpm):
    result = lpm(ALONE + "--ignore", "Größe".encode().decode("ascii", "surrogateescape"))
    assert list(fitted(result).columns().index) == ["age", "radius", "town"]


def test_head_l1_lists_the_columns_that_it_kept(lpm):
    result = lpm(ALONE + "--head-l1 5")
    shares = fitted(result).contributions(pd.read_csv("a.csv")).drop(columns="(baseline)")
    kept = list(shares.columns[shares.any()])
    assert 0 < len(kept) < 4 and re.search(
        f"kept +{len(kept)} columns?: {', '.join(map(repr, kept))}\n", result.out
    )
    assert lpm("report m.ckpt -o m.html").status == 0
    assert f"kept in the score: {', '.join(kept)}." in Path("m.html").read_text("utf-8")


def test_column_roles_and_model_options(lpm, tables):
    a = tables["a"].assign(ward=np.arange(60) % 3, seen=pd.date_range("2024-01-01", periods=60), empty=None)
    a.assign(same="checked").to_csv("a.csv", index=False)
    result = lpm(ALONE + "--ignore town,age --categorical ward --latent-dim 2 --transform-l1 3 --seed 7 -q")
    clf = fitted(result)
    kinds = {"radius": "numeric", "Größe": "numeric", "ward": "categorical", "seen": "date"}
    assert clf.columns()["kind"].to_dict() == kinds
    assert (clf.model_.latent_dim, clf.transform_l1, clf.random_state) == (2, 3, 7)
    assert result.out == "" and result.err.strip() == result.warnings and "row: 'empty', 'same'" in result.err
    assert len(lpm("predict m.ckpt a.csv").frame) == 60


def test_a_stray_word_stops_the_fit_until_the_user_decides(lpm, tables):
    a = tables["a"].astype({"radius": object})
    a.loc[4, "radius"] = "large"
    a.to_csv("a.csv", index=False)
    assert "a.csv: line 6, column 'radius': 'large' is not a number" in lpm(ALONE).error
    for remedy in ("--numeric a=radius", "--missing Large"):
        assert fitted(lpm(ALONE + remedy)).columns().loc["radius", "missing"] == pytest.approx(1 / 60)
        assert len(lpm("predict m.ckpt a.csv").frame) == 60


def test_ids_and_copies_of_the_label_are_warned_of(lpm, tables):
    a = tables["a"]
    a["code"], a["serial"] = [f"P-{index}" for index in range(60)], 500_000 + 7 * np.arange(60)
    a["treated"] = a["diagnosis"].map({"Sick": 1, "Well": 0})
    a.to_csv("a.csv", index=False)
    result = lpm(FIT + "a.csv --label diagnosis")
    for warning in (
        "'id' looks like an id",
        "'code' looks like an id",
        "'serial' looks like an id, but was used",
    ):
        assert warning in result.warnings
    assert "'treated' looks like a copy of the label" in result.warnings
    assert len(result.warnings.splitlines()) == 4
    assert list(fitted(result).columns().index) == ["age", "radius", "Größe", "town", "serial", "treated"]
    assert lpm("predict m.ckpt a.csv").frame["id"].tolist() == a["id"].tolist()


def test_a_measurement_that_the_label_was_cut_from_is_warned_of(lpm, tables):
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 3)), columns=["x", "y", "dose"])
    rows.assign(high=rows["dose"] > 0).to_csv("c.csv", index=False)
    (warning,) = lpm(FIT + "c.csv --label high").warnings.splitlines()
    assert "'dose' looks like a copy of the label" in warning


def test_a_misspelt_label_and_an_unfinished_fit_are_warned_of(lpm, tables):
    tables["a"].loc[3, "diagnosis"] = "Sik"
    tables["a"].to_csv("a.csv", index=False)
    warnings = lpm(ALONE + "--max-iter 1").warnings
    assert "only line 5 has the label 'Sik'" in warnings
    assert "Raise --max-iter" in warnings


@pytest.mark.parametrize("code", ["-9", ".", "unknown"])
@pytest.mark.parametrize("scope", ["", "diagnosis=", "a=diagnosis="])
def test_a_missing_code_makes_a_row_unlabelled(lpm, tables, code, scope):
    tables["a"].fillna({"diagnosis": code}).to_csv("a.csv", index=False)
    assert "a: 60 rows, 30 labelled" in lpm(ALONE + f"--positive Sick --missing={scope}{code}").out


@pytest.mark.parametrize("more", ["", "--positive 1"])
def test_a_label_that_looks_like_a_code_is_warned_of(lpm, tables, more):
    a = tables["a"]
    a.assign(diagnosis=a["diagnosis"].map({"Sick": 1, "Well": 0}).fillna(-1)).to_csv("a.csv", index=False)
    (warning,) = lpm(ALONE + more).warnings.splitlines()
    assert "the label '-1' counts as a real one" in warning and "--missing=-1" in warning
    assert lpm(ALONE + more + " --map=-1:-1").warnings == ""


def test_a_missing_code_for_one_column_leaves_the_others(lpm, tables):
    a = tables["a"].assign(
        smoker=np.arange(60) % 2, diagnosis=tables["a"]["diagnosis"].map({"Sick": 1, "Well": 0})
    )
    unknown = a.index % 4 == 0
    a.assign(age=a["age"].mask(unknown), radius=a["radius"].mask(unknown)).to_csv("blank.csv", index=False)
    a.assign(age=a["age"].mask(unknown, 0), radius=a["radius"].mask(unknown, -9)).to_csv("a.csv", index=False)
    missing = fitted(lpm(ALONE + "--missing Age=0,99,radius=-9")).columns()["missing"]
    assert missing[["age", "radius", "smoker"]].tolist() == [0.25, 0.25, 0]
    assert lpm("predict m.ckpt a.csv").out == lpm("predict m.ckpt blank.csv").out != ""
    assert "no column 'aeg' for --missing. Did you mean 'age'?" in lpm(ALONE + "--missing aeg=0").warnings
    assert (
        "--missing age=age=0"
        in lpm(FIT, Path("blank.csv").rename("age.csv"), "--label=diagnosis", "--missing=age=0").warnings
    )
    everywhere = lpm(ALONE + "--missing 0")
    assert fitted(everywhere).classes_.tolist() == [0, 1] and "kept as a class" in everywhere.warnings


def test_a_likely_missing_code_is_named_with_the_option_that_removes_it(lpm, tables):
    tables["a"].loc[5, "radius"] = -999
    tables["a"].to_csv("a.csv", index=False)
    for result in (lpm(ALONE), lpm("predict m.ckpt a.csv")):
        assert "row 7" in result.warnings and "--missing radius=-999" in result.warnings
    assert lpm(ALONE + "--missing radius=-999").warnings == lpm("predict m.ckpt a.csv").warnings == ""


def test_repeated_names_are_fitted_and_found_again(lpm, tables, model):
    tables["a"].rename(columns={"Größe": "radius"}).to_csv("a.csv", index=False)
    assert list(fitted(lpm(ALONE)).columns().index) == ["age", "radius", "radius.1", "town"]
    assert len(lpm("predict m.ckpt a.csv").frame) == 60
    assert "several columns are named 'radius'" in lpm("predict --domain a", model, "a.csv").error
    assert "several columns are named 'radius'" in lpm(FIT + "a.csv --label radius").error


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("", "required"),
        ("fit a.csv -o m.ckpt", "--label"),
        (FIT + "c.csv --label diagnosis", "c.csv: there is no such file"),
        (FIT + "a.csv --label diagnosys", "Did you mean 'diagnosis'?"),
        (FIT + "a.csv --label c=diagnosis", "Nor is 'c' one of the files"),
        (FIT + "a.csv b.csv --label a=diagnosis", "b.csv: no label column is given"),
        (FIT + "a.csv ./a.csv --label diagnosis", "given twice"),
        (FIT + "a.csv --id id --label radius", "measurements or ids"),
        (FIT + "a.csv --label=", "no row has a label"),
        (ALONE + "--label town", "both 'diagnosis' and 'town'"),
        (ALONE + "--ignore nothing", "no column 'nothing' for --ignore"),
        (ALONE + "--ignore diagnosis", "both --label and --ignore"),
        (ALONE + "--ignore 2,3,4,5", "no column that varies is left"),
        (ALONE + "--map Sick", "OLD:NEW"),
        (ALONE + "--map Sick:Well", "every label is 'Well'"),
        (ALONE + "--positive ill", "'Sick', 'Well'"),
        (ALONE + "--cv 1", "--cv takes"),
        (ALONE + "--latent-dim 0", "whole number from 1"),
        (ALONE + "--latent-dim 513", "--latent-dim is 513, above the limit of 512"),
        (ALONE + "--transform-l1 nan", "--transform-l1 takes"),
        (ALONE + "--head-l1 -1", "--head-l1 takes"),
        (ALONE + "--header top", "--header takes"),
        (ALONE + "--header 3-1", "--header takes"),
        (ALONE + "--date-order ymd", "--date-order takes"),
        (ALONE + "--site town,age", "--site takes one column"),
        (ALONE + "--decimal x", "--decimal takes"),
        (ALONE + "--separator ab", "--separator takes"),
        (ALONE + "--encoding latin-99", "not an encoding"),
        (ALONE + "--encoding ascii", "line 1 is not valid ascii"),
        (ALONE + "--names x,y", "there are 6 columns"),
        (ALONE + "-o a.csv", "also an input"),
        (ALONE + "-o b.csv", "would replace a table"),
        (ALONE + "-o nowhere/m.ckpt", "does not exist"),
        (ALONE + "-o .", "is a folder"),
    ],
)
def test_a_mistake_is_one_line_and_writes_nothing(lpm, command, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert message in lpm(command).error
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
