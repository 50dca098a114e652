"""Files that the first release wrote still open, and what is written today still holds all that they did."""

import json

import numpy as np
import pandas as pd
import pytest

import fiml
from tests.saving.cases import MODELS
from tests.support import MEDIATION, ROOT, named, quietly

RELEASED = ROOT / "tests" / "released"


def test_a_table_restores_its_fit(nhanes):
    restored = fiml.from_estimates(MEDIATION, nhanes, RELEASED / "table.csv")
    saved = pd.read_csv(RELEASED / "table.csv")
    assert list(restored.table().columns) == list(saved.columns)
    np.testing.assert_allclose(restored.table()[["estimate", "se", "df"]], saved[["estimate", "se", "df"]], rtol=1e-6)


@pytest.mark.parametrize("path", sorted(RELEASED.glob("*.fiml")), ids=lambda path: path.stem)
def test_a_saved_fit_gives_the_table_that_it_gave_when_it_was_saved(path):
    saved = pd.read_csv(RELEASED / "fits_v1.csv").query("file == @path.name")
    table = quietly(fiml.load, path, MODELS.get(path.stem.removesuffix("_v1"))).table()
    assert table.lhs.tolist() == saved.lhs.tolist()
    np.testing.assert_allclose(table[["estimate", "se"]], saved[["estimate", "se"]], rtol=1e-6, atol=1e-9)


def test_a_saved_fit_keeps_its_rows_and_their_other_columns():
    trial = fiml.datasets.load("beat_the_blues").rename(index="P{:03}".format)
    fresh = quietly(fiml.fit, "bdi3 ~ treatment + bdi0 + treatment:bdi0", trial, auxiliary="bdi2")
    loaded = fiml.load(RELEASED / "normal_v1.fiml")
    pd.testing.assert_frame_equal(loaded.predict_missing(), fresh.predict_missing(), check_index_type=False)
    curves = [fit.sensitivity("bdi3", [4], where={"drug": "Yes"}).estimate for fit in (loaded, fresh)]
    np.testing.assert_allclose(*curves, rtol=1e-5)


def test_long_imputations_are_pooled():
    long = pd.read_csv(RELEASED / "imputations_v1.csv")
    slopes = [np.polyfit(frame.bmi, frame.chl, 1)[0] for _, frame in long.groupby(".imp")]
    pooled = fiml.pool("chl ~ bmi", RELEASED / "imputations_v1.csv")
    assert (pooled.m, pooled.method, pooled.notes) == (3, "posterior", [])
    assert named(pooled.table()).estimate["chl~bmi"] == pytest.approx(np.mean(slopes))


def test_long_imputations_keep_what_was_assumed():
    pooled = fiml.pool("chl ~ bmi", RELEASED / "imputations_v2.csv")
    assert pooled.notes == [
        "Values were taken as missing at random. Imputed values were then shifted where age is 1: 'chl' by -10."
    ]


def test_numeric_imputations_are_the_released_ones(nhanes):
    stored = pd.read_csv(RELEASED / "imputations_seed_1.csv")
    np.testing.assert_allclose(pd.concat(fiml.impute(nhanes, m=2, seed=1)), stored[list(nhanes)], rtol=1e-6)


def test_the_json_report_keeps_every_field(nhanes):
    saved = json.loads((RELEASED / "report_v1.json").read_text())
    today = json.loads(fiml.fit(MEDIATION, nhanes).report("json"))
    assert today["version"] == saved["version"]
    assert today.keys() >= saved.keys()
    assert today["interval"] == saved["interval"]
    assert {name: today["measures"][name] for name in saved["measures"]} == pytest.approx(saved["measures"])
    assert [row.keys() for row in today["parameters"]] == [row.keys() for row in saved["parameters"]]
