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


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        ("--n-components 2 --no-remainder", {"n_components": 2, "remainder": False}),
        ("--n-components 0.9 --remainder", {"n_components": 0.9, "remainder": True}),
        ("--n-components aic --noise constant", {"n_components": "aic", "noise": "constant"}),
        (
            "--family binomial --link probit --trials age --weights z",
            {"family": "binomial", "link": "probit", "trials": "age", "weights": "z"},
        ),
    ],
)
def test_only_the_options_given_reach_the_library(run, monkeypatch, flags, options):
    calls = []

    def cafpca(formula, data, **options):
        calls.append((set(data), options))
        raise KeyboardInterrupt

    monkeypatch.setattr(fpcovariate._public, "cafpca", cafpca)
    assert run("fit", "data.csv", "y ~ s(t) | id", *flags.split()) == (130, "", "")
    columns = {"id", "t", "y"} | {
        options[name] for name in ("trials", "weights") if name in options
    }
    assert repr(calls[0][1]) == repr(options) and calls[0][0] == columns


def assert_holds(name, expected):
    written, expected = pd.read_csv(name), expected.reset_index()
    assert list(written) == list(map(str, expected))
    for name, column in expected.items():
        if column.dtype.kind == "f":
            assert_allclose(written[str(name)], column)
        else:
            assert list(written[str(name)].astype(str)) == list(column.astype(str))


@pytest.mark.parametrize(
    ("flags", "by", "reference"),
    [
        ("--by arm --reference b", "arm", "b"),
        ("--by age=30,60 --reference 60", {"age": [30, 60]}, 60),
        ("--by arm=c,a --by age=50 --reference c,50", {"arm": ["c", "a"], "age": [50]}, ("c", 50)),
        ("--by arm", "arm", None),
    ],
)
def test_means_contrasts_and_centiles(run, flags, by, reference):
    formula, files = "log(y) ~ s(t) + arm + age | id", "--means m --contrasts d --centiles c"
    words = f"{flags} {files} --scale response --save model".split()
    assert run("fit", "data.csv", formula, *words)[0] == 0
    fit = load("model")
    assert_holds("m", fit.means(by, scale="response").summary_frame())
    assert_holds("d", fit.contrasts(by, reference=reference, scale="response").summary_frame())
    last = {"arm": "c"} if by == "arm" else {name: values[-1] for name, values in by.items()}
    centiles = pd.read_csv("c", index_col=list(last))
    assert list(centiles.index.to_frame().iloc[-1]) == list(last.values())
    assert_allclose(centiles[-51:], fit.centiles(at=last, scale="response").reset_index())


def test_contrasts_take_a_measure(run):
    words = ["--by", "arm", "--contrasts", "d", "--measure", "ratio", "--save", "model"]
    assert run("fit", "data.csv", "y ~ s(t) + arm | id", *words)[0] == 0
    assert_holds("d", load("model").contrasts("arm", measure="ratio").summary_frame())


def test_curves_of_the_whole_sample(run):
    run("fit", "data.csv", FORMULA, "--means", "m", "--centiles", "c", "--save", "model")
    assert_holds("m", load("model").means().summary_frame())
    assert_holds("c", load("model").centiles())


def test_predictions_on_another_scale_with_weights_and_an_offset(run):
    formula = "log(y) ~ s(t) + offset(z / 100) | id"
    assert run("fit", "data.csv", formula, "--weights", "age", "--save", "model")[0] == 0
    out = run("predict", "model", "data.csv", "--history", "data.csv", "--scale", "response")[1]
    expected = cafpca(formula, DATA, weights="age").predict(DATA, history=DATA, scale="response")
    assert_allclose(table(out).predicted, expected)


def test_a_binary_response_may_be_two_words(run):
    data = DATA.assign(y=(DATA.y > 10.5).map({True: "yes", False: "no"}))
    data.to_csv("data.csv")
    assert run("fit", "data.csv", "y ~ s(t) | id", "--family", "binomial", "--save", "m")[0] == 0
    expected = cafpca("y ~ s(t) | id", data, family="binomial").fittedvalues
    assert_allclose(table(run("predict", "m", "data.csv")[1]).predicted, expected, rtol=1e-6)


def test_a_quantity_stays_one_where_all_its_new_values_have_labels(run):
    run("fit", "data.csv", "y ~ s(t) + age | id", "--save", "model")
    rows = pd.DataFrame({"t": [50], "age": [65]})
    rows.to_stata("new.dta", value_labels={"age": {65: "65 or more"}})
    out = run("predict", "model", "new.dta", "--level", "population")[1]
    assert_allclose(table(out).predicted, load("model").predict(rows, level="population"))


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
        (["fit", "data.csv", FORMULA, "--contrasts", "c"], 1, "Add --by"),
        (["fit", "data.csv", FORMULA, "--by", "z"], 1, "Add --means or"),
        (["fit", "data.csv", FORMULA, "--by", "arm", "--means", "m"], 1, "not a covariate"),
        (["fit", "data.csv", FORMULA, "--means", "m", "--reference", "a"], 1, "Add --contrasts"),
        (["fit", "data.csv", FORMULA, "--centiles", "data.csv"], 1, "overwrite an input"),
        (["fit", "data.csv", FORMULA, "--weights", "w"], 1, "no column `w`"),
        (["fit", "data.csv", FORMULA, "--family", "gamma"], 1, "family"),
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
