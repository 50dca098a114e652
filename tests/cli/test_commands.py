import io
import json
import os

import numpy as np
import pandas as pd
import pytest

import fiml
from fiml.cli import main
from tests.support import FIGURES, MEDIATION, assert_same, run_python


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(*arguments):
        return main(list(map(str, arguments))), *capsys.readouterr()

    return command


def table_of(text):
    return pd.read_csv(io.StringIO(text), dtype={"rhs": str, "group": str}).fillna({"rhs": "", "group": ""})


def test_fit_prints_the_librarys_report_and_table(run, nhanes):
    fit = fiml.fit(MEDIATION, nhanes)
    assert run("fit", MEDIATION, "nhanes") == (0, f"{fit}\n", "")
    code, out, _ = run(
        "fit", MEDIATION, fiml.datasets.path("nhanes"), "--format", "csv", "--interval", "rstar", "--level", 0.9
    )
    assert code == 0
    assert_same(table_of(out), fit.table("rstar", level=0.9))


def test_fit_saves_the_fit_itself_under_its_own_extension(run, tmp_path):
    code, out, _ = run("fit", MEDIATION, "nhanes", "--interval", "z", "-o", tmp_path / "study.fiml")
    assert (code, out) == (0, fiml.load(tmp_path / "study.fiml").report(interval="z") + "\n")


def test_each_option_of_fit_has_a_flag(run, holzinger):
    holzinger.assign(room=holzinger.index // 5, x2=holzinger.x2.fillna(-99), x3=holzinger.x3.fillna(-999)).to_csv(
        "data.csv"
    )
    flags = "--group school --group-equal loadings,intercepts --group-partial x3~1 --auxiliary x4 --std-lv --se robust"
    _, out, _ = run(
        "fit",
        "f =~ x1 + x2 + x3",
        "data.csv",
        *flags.split(),
        "--cluster",
        "room",
        "--na-values",
        "-99,-999",
        "--format",
        "csv",
    )
    options = {"group": "school", "group_equal": ["loadings", "intercepts"], "group_partial": "x3~1", "auxiliary": "x4"}
    expected = fiml.fit(
        "f =~ x1 + x2 + x3", holzinger.assign(room=holzinger.index // 5), std_lv=True, cluster="room", **options
    )
    assert_same(table_of(out), expected.table())


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (["chl ~ Age", "nhanes"], 2, "Did you mean 'age'"),
        (["chl ~ age", "absent.csv"], 2, "no file 'absent.csv'"),
        (["chl ~ age", "nhanes", "--interval", "exact"], 2, "not known"),
        (["chl ~ age", "nhanes", "--output", "absent/report.txt"], 2, "Could not write"),
        (["f =~ chl + bmi", "nhanes"], 3, "not identified"),
    ],
)
def test_exit_codes_tell_bad_input_from_a_failed_fit(run, arguments, code, message):
    found, out, error = run("fit", *arguments)
    assert found == code
    assert message in error
    assert "Traceback" not in error
    assert bool(out) == (code == 3)


def test_output_is_written_whole_or_not_at_all(run, tmp_path, monkeypatch, nhanes):
    assert run("fit", MEDIATION, "nhanes", "-o", "fit.json") == (0, "", "")
    before = (tmp_path / "fit.json").read_text()
    assert json.loads(before)["n"] == 25

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    code, _, error = run("fit", "chl ~ age", "nhanes", "-o", "fit.json")
    assert (code, "No space left" in error) == (2, True)
    assert (tmp_path / "fit.json").read_text() == before
    assert [entry.name for entry in tmp_path.iterdir()] == ["fit.json"]
    nhanes.to_csv("data.csv")
    assert "is an input" in run("fit", MEDIATION, "data.csv", "-o", "data.csv")[2]


def test_imputations_round_trip_with_their_method(run, nhanes):
    code, out, error = run(
        "impute", "nhanes", "--method", "ml", "-m", 30, "--seed", 1, "-o", "long.csv", "--model", "chl ~ bmi"
    )
    expected = fiml.pool("chl ~ bmi", fiml.impute(nhanes, "ml", m=30, seed=1))
    assert (code, out, "seed 1" in error) == (0, f"{expected}\n", True)
    for stored in ("long.csv", [frame for _, frame in pd.read_csv("long.csv").groupby(".imp")]):
        assert_same(fiml.pool("chl ~ bmi", stored).table(), expected.table())
    assert run("impute", "long.csv", "--model", "chl ~ bmi")[:2] == (0, out)


def test_matching_derived_columns_and_weights(run, nhanes):
    flags = ["--matching", "chl", "--derived", "risk = chl / 10 + bmi", "--weights", "age", "-m", 3, "--seed", 1]
    frames = fiml.impute(nhanes, m=3, seed=1, matching="chl", derived={"risk": "chl / 10 + bmi"}, weights="age")
    expected = f"{fiml.pool('risk ~ hyp', frames, weights='age')}\n"
    assert run("impute", "nhanes", *flags, "--model", "risk ~ hyp", "-o", "long.csv")[:2] == (0, expected)
    assert run("pool", "risk ~ hyp", "long.csv", "--weights", "age") == (0, expected, "")
    assert "--matching can have no effect" in run("impute", "long.csv", "--model", "risk ~ hyp", *flags[:2])[2]
    assert "need --model" in run("impute", "nhanes", "--products", "exact")[2]


def test_missing_codes_by_column(run, nhanes):
    nhanes.fillna({"chl": 1, "bmi": -9}).to_csv("data.csv")
    assert run("fit", MEDIATION, "data.csv", "--na-values", "chl=1", "bmi=-9") == run("fit", MEDIATION, "nhanes")


def test_small_sample_reads_and_writes_a_table(run, nhanes):
    table = fiml.fit("chl ~ age", nhanes).table().query("lhs == 'chl'")
    table[["lhs", "op", "rhs", "estimate", "se", "fmi"]].rename(columns={"estimate": "est"}).to_csv(
        "in.csv", index=False
    )
    code, out, _ = run("small-sample", "in.csv", "--n", 25, "--k", 2)
    assert code == 0
    assert list(table_of(out).columns) == ["lhs", "op", "rhs", *FIGURES, "note"]
    np.testing.assert_allclose(table_of(out)[FIGURES], table[FIGURES])


@pytest.mark.parametrize(("flag", "expected"), [("--help", "examples:"), ("--version", f"fiml {fiml.__version__}")])
def test_help_imports_nothing_heavy(flag, expected):
    out = run_python(
        f"import sys, contextlib, fiml.cli\nwith contextlib.suppress(SystemExit): fiml.cli.main(['{flag}'])\n"
        "print({'jax', 'pandas', 'numpy'} & set(sys.modules))"
    )
    assert expected in out
    assert out.endswith("set()\n")
