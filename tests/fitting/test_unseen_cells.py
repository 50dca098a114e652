"""A visit that one arm never had, and an item that one group was never given."""

import numpy as np
import pandas as pd
import pytest

import fiml
from tests.support import assert_same, named, quietly


def trial(unseen):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"arm": list("abc") * 100, "base": rng.normal(size=300)})
    data["early"] = data.base + (data.arm == "b") + rng.normal(size=300)
    return data.assign(late=(data.early + rng.normal(size=300)).where(data.arm != unseen))


@pytest.mark.parametrize(("unseen", "lost"), [("a", ["b", "c"]), ("b", ["b"]), ("c", ["c"])])
def test_only_the_slopes_that_the_data_cannot_tell_are_lost(unseen, lost):
    with pytest.warns(fiml.FimlWarning, match=r"In the rows that have 'late', 'arm\[.\]' is constant"):
        fit = fiml.fit("early + late ~ arm + base", data := trial(unseen))
    slopes = named(fit.table()).query("op == '~'")
    assert list(slopes.index[slopes.estimate.isna()]) == [f"late~arm[{arm}]" for arm in lost]
    alone = fiml.fit("early ~ arm + base", data).table().query("op == '~'")
    assert_same(slopes.query("lhs == 'early'"), alone)
    assert fit.measures()["df"] == 0


def test_the_moments_that_the_data_leave_open_count_neither_as_df_nor_as_misfit():
    measures = fiml.fit("early ~ arm + base; late ~ early", trial("b")).measures()
    assert measures["df"] == 2 and measures["rmsea.robust"] < 0.1 and measures["srmr"] < 0.03


@pytest.mark.parametrize("estimator", ["ml", "wlsmv"])
@pytest.mark.parametrize("lacking", ["A", "B"])
def test_forms_are_linked_by_the_items_that_they_share(estimator, lacking):
    rng, form = np.random.default_rng(5), np.repeat(["A", "B"], 1500)
    responses = (0.5 * (form == "B") + rng.normal(size=3000))[:, None] + rng.normal(size=(3000, 4))
    data = pd.DataFrame(1.0 * np.digitize(responses, [-0.7, 0.7])).add_prefix("q").assign(form=form)
    data.loc[form == lacking, "q3"] = np.nan
    options = {"group": "form", "ordered": True, "estimator": estimator, "parameterization": "theta"}
    fit = fiml.fit(
        model := "f =~ q0 + q1 + q2 + q3", data, group_equal=["loadings", "thresholds", "residuals"], **options
    )
    assert fit.params["f~1.g2"] == pytest.approx(0.5, abs=0.1) and fit.params["f=~q3"] == pytest.approx(1, abs=0.2)
    assert quietly(fit.measures, "df")["df"] == (8 + 6) + (6 + 3) - len(fit.params)
    with pytest.raises(fiml.FimlError, match=f"'q3' is wholly missing in group '{lacking}'"):
        fiml.fit(model, data, **options)
