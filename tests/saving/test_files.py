"""What a saved fit holds, and what is said of a file or a call that cannot be used."""

import io
import json
import os
import zipfile

import numpy as np
import pandas as pd
import pytest

import fiml
from fiml.cli import main
from fiml.common import limits
from fiml.saving import archive
from tests.saving.cases import CASES, LINE, LINE_START, assert_identical, line, reloaded, trial
from tests.support import MEDIATION, assert_same, quietly

VALUES = "data/rows/values.npy"


@pytest.fixture(scope="module")
def fit():
    return fiml.fit(MEDIATION, fiml.datasets.load("nhanes"))


@pytest.fixture
def path(fit, tmp_path):
    fit.save(tmp_path / "study.fiml")
    return tmp_path / "study.fiml"


def members_of(path):
    with zipfile.ZipFile(path) as file:
        return {name: file.read(name) for name in file.namelist()}


def rewrite(path, changes, method=zipfile.ZIP_DEFLATED):
    members = members_of(path) | changes
    with zipfile.ZipFile(path, "w", method) as file:
        for name, content in members.items():
            if content is not None:
                file.writestr(name, content)


def document_of(path):
    return json.loads(members_of(path)["fit.json"])


def as_npy(array):
    np.save(file := io.BytesIO(), array, allow_pickle=True)
    return file.getvalue()


def test_the_file_can_be_read_without_fiml(fit, path, nhanes):
    document = json.loads(members_of(path)["fit.json"], parse_constant=pytest.fail)
    assert (document["format"], document["version"], document["model"]["syntax"]) == ("fiml fit", 1, MEDIATION)
    assert document["solution"]["estimates"] == fit.params.to_dict()
    with np.load(path, allow_pickle=False) as arrays:
        values = arrays[document["data"]["rows"]["values"]["$npy"]]
    np.testing.assert_array_equal(values, nhanes[document["data"]["variables"]])


def saved_names(path):
    return [column["name"] for column in document_of(path)["data"]["rows"]["columns"]]


def test_other_columns_are_kept_only_if_they_group_the_rows(tmp_path):
    fit, path = fiml.fit("bdi3 ~ drug", trial()[["bdi3", "drug", "treatment", "patient"]]), tmp_path / "study.fiml"
    loaded = reloaded(fit, tmp_path)
    assert set(saved_names(path)) == {"bdi3", "drug", "treatment"}
    assert not any(b"P-0" in content for content in members_of(path).values())
    with pytest.raises(fiml.FimlError, match=r"not among the columns that were saved.*columns=\['patient'\]"):
        loaded.sensitivity("bdi3", where={"patient": "P-002"})
    with pytest.raises(fiml.FimlError, match="'patient' in columns= is not among"):
        loaded.save(path, columns="patient")

    loaded = reloaded(reloaded(fit, tmp_path, columns="patient"), tmp_path)
    assert set(saved_names(path)) == {"bdi3", "drug", "patient"}
    assert_identical(*(one.sensitivity("bdi3", [9], where={"patient": "P-002"}) for one in (fit, loaded)))
    loaded.save(path, columns=[])
    assert set(saved_names(path)) == {"bdi3", "drug"}
    fiml.fit("bdi3 ~ drug", trial(), missing="listwise").save(path)
    assert saved_names(path) == []


def test_summary_statistics_are_kept_for_the_models_variables_alone(tmp_path):
    CASES["statistics"]().save(tmp_path / "study.fiml")
    assert b"x9" not in members_of(tmp_path / "study.fiml")["fit.json"]
    with np.load(tmp_path / "study.fiml") as arrays:
        assert arrays["data/statistics/0/cov"].shape == (4, 4)


def test_a_fit_is_saved_after_its_file_is_gone(nhanes, tmp_path):
    nhanes.to_csv(tmp_path / "data.csv", index=False)
    fit = fiml.fit(MEDIATION, tmp_path / "data.csv")
    (tmp_path / "data.csv").unlink()
    assert_identical(reloaded(fit, tmp_path).row_scores(), fit.row_scores())
    with pytest.raises(fiml.FimlError, match="changed or are gone"):
        fit.save(tmp_path / "study.fiml", columns="hyp")


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("a.fiml", {"interval": "rstar"}, "takes no interval="),
        ("a.FIML", {"format": "json"}, "not a report in format='json'"),
        ("a.txt", {"columns": []}, "a report keeps none"),
        ("a.fiml", {"columns": "hype"}, "'hype' in columns= is not a column.*'hyp'"),
        ("a.fit", {}, "not known.*'.fiml'"),
        ("absent/a.fiml", {}, "Could not write"),
    ],
)
def test_a_call_that_cannot_be_met_is_refused(name, options, message, fit, tmp_path):
    with pytest.raises(fiml.FimlError, match=message):
        fit.save(tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


def test_no_table_is_written_under_the_name_of_a_saved_fit(tmp_path, capsys):
    assert main(["impute", "nhanes", "-m", "2", "--output", str(tmp_path / "imputed.fiml")]) == 2
    assert ".fiml" in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_a_failed_write_leaves_the_old_file(fit, path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(fiml.FimlError, match="No space left"):
        fit.save(path, columns=[])
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_a_function_is_handed_back_and_checked(path, tmp_path):
    with pytest.raises(fiml.FimlError, match="takes no model="):
        fiml.load(path, model=LINE)
    fit = CASES["moments"]()
    fit.save(path)
    others = {
        "function is never stored. Give model= the same MomentModel: it has the variables 'age' and 'chl'": None,
        "and not a str": "chl ~ age",
        "variables, it lacks 'chl' and it adds 'bmi'": fiml.MomentModel(["age", "bmi"], line, LINE_START),
        "parameters, it adds 'spare'": fiml.MomentModel(["age", "chl"], line, LINE_START | {"spare": 0}),
        "'log_sd' has another shape": fiml.MomentModel(["age", "chl"], line, LINE_START | {"log_sd": [0, 3, 1]}),
        "not the model.*log-likelihood is": fiml.MomentModel(["chl", "age"], line, LINE_START),
    }
    for message, model in others.items():
        with pytest.raises(fiml.FimlError, match=message):
            fiml.load(path, model=model)
    reordered = fiml.MomentModel(["age", "chl"], line, dict(reversed(LINE_START.items())))
    assert_same(fiml.load(path, model=reordered).table(), fit.table(), rtol=1e-9)


def test_a_file_that_is_cut_short_anywhere_says_so(path):
    content = path.read_bytes()
    for length in [*range(1, 50, 6), *range(50, len(content), 97), len(content) - 1]:
        path.write_bytes(content[:length])
        with pytest.raises(fiml.FimlError, match="cut short"):
            fiml.load(path)


def test_a_changed_byte_is_noticed_or_harmless(fit, path):
    content, refused = path.read_bytes(), 0
    for place in range(0, len(content), 13):
        path.write_bytes(content[:place] + bytes([content[place] ^ 0x55]) + content[place + 1 :])
        try:
            assert_identical(fiml.load(path).params, fit.params)
        except fiml.FimlError:
            refused += 1
    assert refused > len(content) / 13 / 2


def test_what_is_not_a_saved_fit_says_so(fit, tmp_path):
    fit.save(tmp_path / "report.json")
    np.savez(tmp_path / "arrays.npz", a=[1])
    pd.to_pickle({}, tmp_path / "pickle.fiml")
    (tmp_path / "empty.fiml").touch()
    foreign = dict.fromkeys(["report.json", "arrays.npz", "pickle.fiml"], "is not a saved fit")
    for name, message in (
        foreign | {"empty.fiml": "is empty", "absent.fiml": "Could not read", "": "Could not"}
    ).items():
        with pytest.raises(fiml.FimlError, match=message):
            fiml.load(tmp_path / name)
    with pytest.raises(fiml.FimlError, match="not a Fit"):
        fiml.load(fit)


def test_a_saved_fit_is_not_taken_for_data(path):
    with pytest.raises(fiml.FimlError, match=r"saved fit.*fiml.load"):
        fiml.read(path)


def huge_header():
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**11, 3)}
    np.lib.format.write_array_header_1_0(file := io.BytesIO(), header)
    return file.getvalue()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({VALUES: None}, "damaged: it lacks data/rows/values.npy"),
        ({VALUES: huge_header()}, "too large when unpacked"),
        ({VALUES: as_npy(np.array([{}]))}, "other than numbers"),
        ({VALUES: as_npy(np.ones((25, 2)))}, "values have the wrong shape"),
        ({VALUES: as_npy(np.random.default_rng(0).normal(size=(25, 3)))}, "damaged or was edited"),
        ({"data/rows/group.npy": as_npy(np.arange(25))}, "groups are out of range"),
        ({"fit.json": b"{"}, "damaged"),
        ({"fit.json": b"[" * 100_000}, "damaged"),
        ({"fit.json": b"[]"}, "not a saved fit"),
        ({"fit.json": b'{"format": "fiml fit", "version": 2, "fiml": "9.0"}'}, r"later release \(fiml 9.0\)"),
        ({"fit.json": b'{"format": "fiml fit", "version": 1}'}, "damaged: it lacks 'options'"),
    ],
)
def test_wrong_contents_are_named(changes, message, path):
    rewrite(path, changes)
    with pytest.raises(fiml.FimlError, match=message):
        fiml.load(path)


def test_the_saved_syntax_is_never_taken_for_a_path(path, tmp_path):
    (tmp_path / "model.lav").write_text(MEDIATION)
    document = document_of(path)
    document["model"]["syntax"] = str(tmp_path / "model.lav")
    rewrite(path, {"fit.json": json.dumps(document)})
    with pytest.raises(fiml.FimlError, match="ine 1"):
        fiml.load(path)


def test_the_named_estimates_suffice_if_the_solvers_coordinates_change(tmp_path):
    fit = quietly(CASES["constrained"])
    fit.save(path := tmp_path / "study.fiml")
    rewrite(path, {"solution/solver.npy": as_npy(np.ones((3, len(fit.params))))})
    assert_same(quietly(fiml.load, path).table(), fit.table())


def test_sizes_are_checked_before_anything_is_unpacked(path, monkeypatch):
    rewrite(path, {VALUES: bytes(archive.SMALL + 1)})
    monkeypatch.delattr(zipfile.ZipFile, "open")
    with pytest.raises(fiml.FimlError, match=r"too large when unpacked.*100 times"):
        fiml.load(path)


@pytest.mark.parametrize("limit", ["SAVED_BYTES", "SAVED_TEXT_BYTES"])
def test_a_file_that_would_be_refused_is_not_written(limit, fit, path, monkeypatch):
    monkeypatch.setattr(limits, limit, 1000)
    with pytest.raises(fiml.FimlError, match="too large when unpacked"):
        fiml.load(path)
    with pytest.raises(fiml.FimlError, match="too large to save"):
        fit.save(path)


def test_data_that_compress_too_well_are_stored_as_they_are(fit, tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "SMALL", 0)
    monkeypatch.setattr(limits, "SAVED_EXPANSION", 1)
    assert_identical(reloaded(fit, tmp_path).params, fit.params)
