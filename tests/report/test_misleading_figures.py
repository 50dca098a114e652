"""Figures, tables and lines of a report that would leave a wrong idea."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

import fiml
from tests.support import normal_frame, quietly, stored
from tests.two_level.samples import clustered

ITEMS = "f =~ x4 + x5 + x6 + x1"


@pytest.mark.parametrize("model", ["y ~ site", "y ~ site + x + x:site"])
def test_the_share_missing_counts_the_users_columns(model):
    data = normal_frame("xy", 200, seed=1).assign(site=list("abcde") * 40)
    data.loc[:59, "y"], data.loc[100:119, "site"] = np.nan, None
    share = "20.0%" if model == "y ~ site" else "13.3%"
    assert f"{share} of values (y 60, site 20)" in quietly(fiml.fit, model, data).report()


def test_a_scaling_factor_below_zero_gives_no_scaled_index():
    rng = np.random.default_rng(45)
    factor = rng.standard_exponential(25)
    data = pd.DataFrame({f"y{j}": 0.7 * factor + rng.standard_exponential(25) for j in range(4)})
    fit = quietly(fiml.fit, "f =~ y0 + y1 + y2 + y3", data.mask(rng.random(data.shape) < 0.15), se="robust")
    assert "not scaled, because the scaling factor is not positive" in " ".join(fit.report().split())
    with pytest.warns(fiml.FimlWarning, match="scaling factor is not positive"):
        measures = fit.measures()
    assert measures["chisq.scaling.factor"] < 0 and measures.filter(regex="^(rmsea|cfi|tli).*scaled").isna().all()


def test_robust_comparisons_show_each_models_scaled_chi_square(holzinger):
    fits = [fiml.fit(ITEMS, holzinger, group="school", se="robust", group_equal=equal) for equal in ((), "loadings")]
    right = [fit.measures()["chisq.scaled"] for fit in fits]
    assert list(fiml.compare(*fits[::-1])["chisq.scaled"]) == pytest.approx(right)
    assert list(fiml.invariance(ITEMS, holzinger, "school", se="robust")["chisq.scaled"][:2]) == pytest.approx(right)


@pytest.mark.parametrize("levels", ["{}", "level: 1\n {}\nlevel: 2\n y ~~ y"])
def test_fits_with_other_clusters_are_not_compared(levels):
    data = clustered(sizes=(5, 5)).assign(rater=lambda frame: frame.index % 40)
    full, restricted = (levels.format(line) for line in ("y ~ x", "y ~ 0.5*x"))
    renamed = data.assign(c=100 - data.c).sample(frac=1, random_state=1)
    assert (
        fiml.compare(fiml.fit(restricted, renamed, cluster="c"), fiml.fit(full, data, cluster="c")).df_diff.iloc[1] == 1
    )
    with pytest.raises(fiml.FimlError, match="same clusters"):
        fiml.compare(quietly(fiml.fit, restricted, data, cluster="rater"), fiml.fit(full, data, cluster="c"))


def test_fits_with_other_weights_of_one_name_are_not_compared():
    data = normal_frame("xy", 60, seed=1)
    fits = [
        fiml.fit(model, data.assign(w=1 + data.index % k), weights="w") for model, k in (("y ~ 0*x", 2), ("y ~ x", 3))
    ]
    with pytest.raises(fiml.FimlError, match="same weights"):
        fiml.compare(*fits)


def test_a_figure_of_one_group_names_it(holzinger):
    fit = fiml.fit(ITEMS, holzinger, group="school")
    for group, name in ((None, "Pasteur"), ("Grant-White", "Grant-White")):
        assert f"Group {name}" in [text.get_text() for text in fiml.plot.path_diagram(fit, group=group).findobj(Text)]


def test_complete_data_are_not_simulated_from_an_incomplete_fit_in_silence(nhanes):
    fit = fiml.fit("chl ~ bmi", nhanes)
    with pytest.warns(fiml.FimlWarning, match="the simulated data are complete"):
        unasked = fiml.simulate(fit, replications=5, seed=1)
    pd.testing.assert_frame_equal(unasked, fiml.simulate(fit, replications=5, seed=1, missing=[]))


def test_a_report_objects_to_another_fits_curve(nhanes):
    curve = fiml.fit("chl ~ bmi", nhanes).sensitivity("chl", [0, 1])
    assert "another fit" not in fiml.fit("chl ~ bmi", nhanes).report(sensitivity=curve)
    with pytest.warns(fiml.FimlWarning, match="comes from another fit"):
        assert "another fit" in fiml.fit("chl ~ age", nhanes).report(sensitivity=curve)


def test_an_inadmissible_saturated_model_explains_the_other_programs_chi_square():
    case = stored("inadmissible_saturated")
    fit = fiml.fit(case["model"], pd.DataFrame(case["data"]), cluster="c")
    told = float(re.search(r"smaller chi-square, of about ([\d.]+\d)", fit.measures().attrs["note"])[1])
    assert told == pytest.approx(case["chisq"], abs=0.15) and fit.measures()["chisq"] > told + 0.5
    assert "lavaan and Mplus" in " ".join(fit.report().split())
