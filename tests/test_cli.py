import io
import os
import subprocess
import sys

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fpcovariate
from fpcovariate import cafpca, load
from fpcovariate.cli import main
from tests.inputs.frame_kinds import FORMULA, clean, dated

DATA = clean()


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run the command in a folder that holds data.csv; give its status, output and errors."""
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("data.csv", index=False)

    def run(*arguments):
        try:
            status = main(arguments)
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def table(text):
    return pd.read_csv(io.StringIO(text), dtype={"id": str})


def test_fit_prints_the_librarys_summary_and_writes_its_files(run, tmp_path):
    outputs = ["--scores", "scores.csv", "--save", "model", "--report", "fit.html"]
    status, out, _ = run("fit", "data.csv", FORMULA, "--method", "ufpca", *outputs)
    fit = cafpca(FORMULA, DATA, "uFPCA")
    assert (status, out) == (0, f"{fit.summary()}\n")
    pd.testing.assert_frame_equal(
        pd.read_csv("scores.csv", index_col="id"), fit.scores, check_names=False
    )
    assert load("model").llf == fit.llf
    assert "<html" in (tmp_path / "fit.html").read_text(encoding="utf-8")


def test_predict_with_history_from_a_model_without_data(run):
    run("fit", "data.csv", FORMULA, "--engine", "likelihood", "--save", "model", "--remove-data")
    history = DATA[:10].assign(id=DATA.id + 900)
    wanted = pd.DataFrame({"id": [911, 910, 910], "t": [20, None, 60]})
    history.to_csv("history.csv", index=False, sep=";", decimal=",")
    wanted.to_csv("wanted.csv", index=False)
    status, out, err = run("predict", "model", "wanted.csv", "--history", "history.csv")
    with pytest.warns(fpcovariate.FPCAWarning):
        expected = cafpca(FORMULA, DATA, engine="likelihood").predict(wanted, history=history)
    assert status == 0 and list(table(out)) == ["id", "t", "predicted"]
    assert_allclose(table(out).predicted, expected)
    assert err.startswith("fpcovariate: warning: ") and err.count("\n") == 1


def test_ids_keep_their_zeros_and_cannot_become_spreadsheet_formulas(run, tmp_path):
    data = dated(DATA).assign(id=DATA.id.astype(str).replace({"10": "011", "12": "=1+1"}))
    data.to_csv("data.csv", index=False, date_format="%d.%m.%Y")
    run("fit", "data.csv", FORMULA, "--save", "model", "--scores", "scores.csv")
    assert run("predict", "model", "data.csv", "--output", "out.csv")[:2] == (0, "")
    scores, out = (table((tmp_path / name).read_text()) for name in ("scores.csv", "out.csv"))
    assert {"011", "11", "'=1+1"} <= set(scores.id) == set(out.id)
    assert list(out.t) == list(data.t.dt.strftime("%Y-%m-%d"))
    assert_allclose(out.predicted, cafpca(FORMULA, data).fittedvalues)

    data[data.id == "11"].to_csv("one.csv")
    alone = table(run("predict", "model", "one.csv")[1])
    assert_allclose(alone.predicted, out.predicted[out.id == "11"])


def test_flags_for_reading_reach_the_reader(run):
    data = dated(DATA).assign(y=DATA.y.mask(DATA.index == 0, -99)).rename(columns={"z": "âge"})
    data.to_csv("data.csv", sep=";", decimal=",", encoding="cp1252", date_format="%y/%m/%d")
    flags = ["--encoding", "cp1252", "--decimal", ",", "--date-order", "ymd", "--na", "-99"]
    assert run("fit", "data.csv", "y ~ s(t, âge) | id", "--save", "model", *flags)[0] == 0
    assert load("model").llf == pytest.approx(cafpca(FORMULA, DATA[1:]).llf)


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ([], 2, "required"),
        (["fit", "data.csv"], 2, "FORMULA"),
        (["fit", "nowhere.csv", FORMULA], 1, "nowhere.csv"),
        (["fit", ".", FORMULA], 1, "Check the file's name"),
        (["fit", "data.csv", "y ~ s(t) + s(agee) | id"], 1, "Did you mean `age`"),
        (["fit", "data.csv", "open(y) ~ s(t) | id"], 1, "not allowed"),
        (["fit", "data.csv", FORMULA, "--method", "xFPCA"], 1, "Unknown method"),
        (["fit", "data.csv", FORMULA, "--encoding", "klingon"], 1, "is unknown"),
        (["fit", "data.csv", FORMULA, "--remove-data"], 1, "Add --save"),
        (["fit", "data.csv", FORMULA, "--scores", "./data.csv"], 1, "overwrite an input"),
        (["fit", "data.csv", FORMULA, "--scores", "a", "--save", "a"], 1, "file for --scores"),
        (["fit", "data.csv", FORMULA, "--save", "no/model"], 1, "no folder"),
        (["fit", "data.csv", FORMULA, "--report", "."], 1, "is a folder"),
        (["predict", "data.csv", "data.csv"], 1, "model"),
        (["predict", "model", "data.csv", "--output", "model"], 1, "overwrite an input"),
    ],
)
def test_an_error_is_one_line_and_writes_nothing(run, tmp_path, arguments, status, message):
    before = (tmp_path / "data.csv").read_bytes()
    result, out, err = run(*arguments)
    assert (result, out) == (status, "")
    assert err.startswith("fpcovariate: error: ") and message in err and err.count("\n") == 1
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_a_link_to_an_input_is_the_input(run, link):
    link("data.csv", "other.csv")
    assert "overwrite an input" in run("fit", "data.csv", FORMULA, "--scores", "other.csv")[2]


def test_a_fault_of_our_own_has_no_traceback(run, monkeypatch):
    monkeypatch.setattr(fpcovariate._public, "cafpca", lambda *_, **__: 1 / 0)
    status, _, err = run("fit", "data.csv", FORMULA)
    assert status == 70 and "ZeroDivisionError" in err and err.count("\n") == 1


def test_help_and_version(run):
    assert run("--version")[:2] == (0, f"fpcovariate {fpcovariate.__version__}\n")
    status, out, _ = run("predict", "--help")
    assert status == 0 and "--date-order" in out


def test_the_module_runs_under_an_ascii_locale(run):
    DATA.rename(columns={"y": "größe"}).to_csv("data.csv")
    done = subprocess.run(
        [sys.executable, "-m", "fpcovariate", "fit", "data.csv", "größe ~ s(t) | id"],
        env=os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "uFPCA" in done.stdout
