"""A loaded fit does all that the original did, to the last digit and with no search."""

import dataclasses
import datetime
import decimal
import pickle
import uuid

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fiml
from fiml.common import limits
from fiml.common.front import record_of
from fiml.data import reading
from fiml.fitting.settings import OPTIONS
from fiml.likelihood import solver
from tests.saving.cases import CASES, MODELS, assert_identical, outcome, reloaded, trial
from tests.support import MEDIATION, assert_same, normal_frame, quietly, warnings_of

CALLS = [
    lambda fit: (fit.n, str(fit.loglik), fit.converged, fit.admissible, fit.identified, fit.caveats, fit.notes),
    lambda fit: fit.params,
    lambda fit: fit.vcov,
    lambda fit: fit.report("json"),
    lambda fit: fit.table(standardized=True),
    lambda fit: fit.row_loglik(),
    lambda fit: fit.factor_scores(),
    lambda fit: fit.cluster_effects(),
]
REFITS = [
    lambda fit: fit.table("rstar", rows="b"),
    lambda fit: fit.table("jackknife"),
    lambda fit: fit.table("auto"),
    lambda fit: fit.table("bootstrap", draws=100, seed=1, rows="b"),
    lambda fit: fit.check_coverage("t", replications=20, seed=1),
    lambda fit: fit.sensitivity("chl", [-5, 5], where={"hyp": 1}),
    lambda fit: fit.predict_missing(),
    lambda fit: fit.modification_indices(),
    lambda fit: fit.missingness().patterns,
    lambda fit: fit.report("dot"),
    lambda fit: fiml.compare(fit, fiml.fit("bmi ~ age; chl ~ bmi + 0*age", fiml.datasets.load("nhanes"))),
]


@pytest.mark.parametrize("case", CASES)
def test_every_kind_of_fit_comes_back_with_no_search(case, tmp_path, monkeypatch):
    fit = quietly(CASES[case])
    with monkeypatch.context() as patch:
        patch.delattr(solver, "_Search")
        loaded = reloaded(fit, tmp_path, MODELS.get(case))
    loaded.save(tmp_path / "again.fiml")
    assert (tmp_path / "again.fiml").read_bytes() == (tmp_path / "study.fiml").read_bytes()
    for call in CALLS:
        assert_identical(outcome(call, fit), outcome(call, loaded))
    states = {"unconverged": fit.converged, "unidentified": fit.identified, "given": fit.converged}
    assert not states.get(case)
    assert case != "held admissible" or record_of(fit).solution.coordinates.kept_proper


@pytest.mark.parametrize("case", ["mediation", "given"])
def test_what_needs_refits_is_the_same_too(case, tmp_path):
    fit = quietly(CASES[case])
    loaded = reloaded(fit, tmp_path)
    for call in REFITS[: None if case == "mediation" else 3]:
        assert_identical(quietly(call, fit), quietly(call, loaded))


@pytest.mark.parametrize("case", ["products", "design", "ordinal"])
def test_no_field_of_the_sample_is_lost(case, tmp_path):
    fit = quietly(CASES[case])
    then, now = (record_of(one).recipe.sample for one in (fit, reloaded(fit, tmp_path)))
    compared_elsewhere = {"summaries", "load_rows", "original", "notes", "caveats", "codings"}
    for name in {field.name for field in dataclasses.fields(then)} - compared_elsewhere:
        assert getattr(then, name) == getattr(now, name), name
    assert [dataclasses.replace(coding, note="", caveat="") for coding in then.codings] == now.codings


def test_the_caveats_are_issued_again(tmp_path):
    fit = quietly(CASES["unidentified"])
    fit.save(tmp_path / "study.fiml")
    assert warnings_of(fiml.load, tmp_path / "study.fiml") == fit.caveats != []


def test_what_changes_after_the_fit_is_not_saved(nhanes, tmp_path):
    (tmp_path / "model.lav").write_text("chl ~ bmi")
    auxiliary = ["age"]
    fit = fiml.fit(tmp_path / "model.lav", nhanes, auxiliary=auxiliary)
    auxiliary.clear()
    (tmp_path / "model.lav").unlink()
    nhanes.loc[:, "chl"] = 0.0
    assert_identical(reloaded(fit, tmp_path).table(), fit.table())


def test_a_built_model_is_saved_and_a_loaded_fit_can_be_pickled(nhanes, tmp_path):
    fit = fiml.fit(fiml.saturated(["bmi", "chl"]), nhanes)
    assert_identical(pickle.loads(pickle.dumps(reloaded(fit, tmp_path))).row_scores(), fit.row_scores())


def test_a_new_option_is_saved_with_no_further_work(nhanes, tmp_path, monkeypatch):
    monkeypatch.setitem(OPTIONS, "novelty", None)
    fit = quietly(fiml.from_estimates, "chl ~ age", nhanes, {"chl~age": 28.7}, novelty={"chl": ("normal", np.int8(2))})
    assert record_of(reloaded(fit, tmp_path)).recipe.options["novelty"] == {"chl": ["normal", 2]}
    monkeypatch.delitem(OPTIONS, "novelty")
    with pytest.raises(fiml.FimlError, match=r"fitted with novelty= by a later release"):
        fiml.load(tmp_path / "study.fiml")


def test_a_later_change_of_a_default_does_not_change_a_saved_fit(nhanes, tmp_path, monkeypatch):
    fit = fiml.fit("chl ~ age", nhanes)
    fit.save(tmp_path / "study.fiml")
    monkeypatch.setitem(OPTIONS, "se", "robust")
    assert_identical(fiml.load(tmp_path / "study.fiml").table(), fit.table())


def as_source(kind, frame, path):
    if kind == "file":
        path.write_text(frame.to_csv(index=False, sep=";", decimal=",") + ";;;;;;;;;;\n" * 5)
        return path
    if kind == "polars":
        return pytest.importorskip("polars").from_pandas(frame)
    return pytest.importorskip("dask.dataframe").from_pandas(frame, npartitions=3)


@pytest.mark.parametrize("kind", ["file", "polars", "dask"])
def test_the_source_is_not_needed_again(kind, tmp_path):
    fit = quietly(fiml.fit, "bdi3 ~ effect*treatment + bdi0", as_source(kind, trial(), tmp_path / "trial.csv"))
    wheres = [None, {"drug": "Yes", "treatment": "TAU"}, {"bdi0": [20, 30]}]
    curves = [quietly(fit.sensitivity, "bdi3", [3], where=where) for where in wheres]
    fit.save(tmp_path / "study.fiml")
    (tmp_path / "trial.csv").unlink(missing_ok=True)
    loaded = quietly(fiml.load, tmp_path / "study.fiml")
    assert str(loaded) == str(fit)
    for where, curve in zip(wheres, curves, strict=True):
        again = quietly(loaded.sensitivity, "bdi3", [3], where=where)
        assert_same(again, curve, rtol=1e-8)
        assert again.attrs["note"] == curve.attrs["note"]  # which counts the values that were shifted


def test_rows_that_were_not_kept_are_read_again_and_checked(nhanes, tmp_path, monkeypatch):
    dask = pytest.importorskip("dask.dataframe")
    nhanes.to_csv(path := tmp_path / "data.csv", index=False)
    fit = fiml.fit(MEDIATION, dask.read_csv(path))
    path.write_text(path.read_text().replace("187.0", "178.0"))
    with pytest.raises(fiml.FimlError, match="data have changed"):
        fit.save(tmp_path / "study.fiml")


def test_a_fit_of_too_many_rows_to_hold_is_saved_by_its_summaries(nhanes, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "RELOADED_CELLS", 10)
    monkeypatch.setattr(reading, "KEPT_CELLS", 10)
    fit = fiml.fit(MEDIATION, pytest.importorskip("dask.dataframe").from_pandas(nhanes, npartitions=2))
    loaded = reloaded(reloaded(fit, tmp_path), tmp_path)
    assert loaded.report("json") == fit.report("json")
    with pytest.raises(fiml.FimlError, match="were not saved"):
        loaded.row_loglik()


DAYS = pd.date_range("2020-03-25", periods=6, name="day")
INDEXES = [
    pd.RangeIndex(20, 2, -3, name=("a", 1)),
    pd.Index([3, 1, 1, 2**63 + 1, 0, 9], dtype="uint64"),
    pd.Index([0.5, np.nan, np.inf, 1, 2, 3], dtype="float32"),
    pd.Index([1, None, 3, 4, 5, 6], dtype="Int64"),
    pd.Index(["å", "", None, "NA", "1", "a\nb"], name="id"),
    pd.Index([*"abcde", None], dtype="string"),
    pd.Index([1, "1", 1.5, None, (1, ("b", np.inf)), True], dtype=object),
    pd.Index([DAYS[0].date(), decimal.Decimal("1.10"), uuid.UUID(int=5), b"\xff", DAYS[1], datetime.time(3)]),
    DAYS,
    pd.date_range("2020-03-25", periods=6, tz="Europe/Oslo"),
    DAYS.tz_localize(datetime.timezone(datetime.timedelta(hours=-3, minutes=-30))),
    DAYS.to_period("M"),
    DAYS - DAYS[0],
    pd.interval_range(0, 6),
    pd.CategoricalIndex([*"baab", None, "b"], ["b", "c", "a"], ordered=True),
    pd.MultiIndex.from_arrays([[*"aabb", None, "c"], DAYS], names=["person", None]),
]


@pytest.fixture(scope="module")
def six_rows():
    return normal_frame("y", 6, seed=1)


@pytest.mark.parametrize("index", INDEXES, ids=lambda index: str(index.dtype))
def test_any_index_comes_back(index, six_rows, tmp_path):
    found = reloaded(fiml.fit("y ~~ y", six_rows.set_axis(index)), tmp_path).row_loglik().index
    pd.testing.assert_index_equal(found, index, exact=True)
    assert list(map(type, found)) == list(map(type, index))
    assert getattr(found, "freq", None) == getattr(index, "freq", None)


def test_labels_of_an_unknown_type_become_text_with_a_warning(six_rows, tmp_path):
    fit = fiml.fit("y ~~ y", six_rows.set_axis([frozenset([k]) for k in range(6)]))
    with pytest.warns(fiml.FimlWarning, match="type frozenset"):
        assert reloaded(fit, tmp_path).row_loglik().index[1] == "frozenset({1})"


@settings(max_examples=15)
@given(
    seed=st.integers(0, 1000),
    names=st.lists(st.text(st.characters(categories=["L"]), min_size=2, max_size=4), min_size=2, max_size=2),
    scale=st.sampled_from([1e-6, 1.0, 1e7]),
    options=st.fixed_dictionaries(
        {}, optional={"group": st.just("g"), "cluster": st.just("c"), "missing": st.just("listwise")}
    ),
)
def test_random_samples_come_back(seed, names, scale, options, tmp_path_factory):
    labels = np.array([f"{name}{place}" for place, name in enumerate(names)])
    frame = (normal_frame("xyz", 60, seed, missing=0.2) + 3) * scale
    frame = frame.assign(g=labels[np.arange(60) % 2], c=np.arange(60) // 3, t=labels[np.arange(60) // 2 % 2])
    fit = quietly(fiml.fit, "y ~ x + t; z ~ y", frame, **options)
    loaded = reloaded(fit, tmp_path_factory.mktemp("fit"))
    assert_identical(loaded.table(), fit.table())
    assert_identical(outcome(fiml.Fit.predict_missing, loaded), outcome(fiml.Fit.predict_missing, fit))
