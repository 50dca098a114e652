"""Post-estimation on fits that were made elsewhere."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import fiml
from tests.reference.make_semopy import MODEL as SEMOPY_MODEL
from tests.support import FIGURES, MEDIATION, REFERENCE, ROOT, assert_same

CLOSE = {"columns": ["estimate", "se", "fmi", "lower", "upper"], "rtol": 2e-3, "atol": 2e-3}
# In Mplus's layout, with lavaan's estimates.
MPLUS = """Mplus VERSION 8
MODEL FIT INFORMATION

MODEL RESULTS

                                                    Two-Tailed
                    Estimate       S.E.  Est./S.E.    P-Value

 BMI      ON
    AGE               -2.411      1.140     -2.115      0.034

 CHOLESTE ON
    BMI                6.939      1.597      4.344      0.000
    AGE               48.012     10.048      4.778      0.000

 Means
    AGE                1.760      0.163     10.812      0.000

 Intercepts
    BMI               30.774      2.269     13.564      0.000
    CHOLESTE         -74.261     52.456     -1.416      0.157

 Variances
    AGE                0.662      0.187      3.536      0.000

 Residual Variances
    BMI               14.589      5.126      2.846      0.004
    CHOLESTE         605.233    237.009      2.554      0.011

New/Additional Parameters
    AGE              -16.729      8.808     -1.899      0.058


STANDARDIZED MODEL RESULTS

 BMI      ON
    AGE               -0.457      0.184     -2.477      0.013
"""


def test_the_papers_example():
    general, effective = (
        fiml.small_sample(1.0, 1.0, 0.5**0.5, n=25, k=2, df_rule=rule).iloc[0] for rule in ("general", "effective_n")
    )
    assert (general.fmi, general.df, effective.df) == pytest.approx((0.5, 23 * 0.5 * 24 / 26, 10.5))
    assert general.upper == pytest.approx(1 + stats.t.ppf(0.975, general.df))
    assert fiml.small_sample(1.0, 1.0, fmi=0.95, n=25, k=2).df[0] == 3


def test_bare_figures_give_the_fits_own_table(nhanes):
    fit = fiml.fit(MEDIATION, nhanes)
    table = fit.table()
    k, variance = [2, 3, 3, 2, 3, 1, 2, 3, 1, 3, 3], table.op == "~~"
    for given in ({"fmi": table.fmi}, {"se_complete": table.se * np.sqrt(1 - table.fmi)}):
        np.testing.assert_allclose(
            fiml.small_sample(table.estimate, table.se, n=25, k=k, variance=variance, **given)[FIGURES],
            table[FIGURES],
            atol=1e-9,
        )
    matrices = {"cov_observed": fit.vcov, "cov_complete": np.linalg.inv(fit.information("complete"))}
    product = fiml.small_sample(fit.params, n=25, k=3, transform=lambda theta: {"ab": jnp.prod(theta[:2])}, **matrices)
    np.testing.assert_allclose(product.loc[["ab"], FIGURES], table.query("lhs == 'indirect'")[FIGURES])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"se_observed": 0.2, "se_complete": 0.3, "n": 25}, "se_complete exceeds"),
        ({"se_observed": 0.2, "fmi": 45, "n": 25}, "fmi must be"),
        ({"se_observed": -0.2, "fmi": 0.4, "n": 25}, "negative"),
        ({"se_observed": 0.2, "fmi": 0.4}, "Give n"),
        ({"se_observed": 0.2, "fmi": 0.4, "n": 2, "k": 2}, "n must exceed k"),
        ({"se_observed": [1, 2], "fmi": [0.1, 0.2, 0.3], "n": 25}, "one length"),
    ],
)
def test_impossible_figures_are_refused(arguments, message):
    with pytest.raises(fiml.FimlError, match=message):
        fiml.small_sample(1.0, **arguments)


@pytest.mark.parametrize("interval", ["t", "rstar"])
@pytest.mark.parametrize("read", [str, pd.read_csv])
def test_lavaans_table(nhanes, read, interval):
    fit = fiml.from_estimates(MEDIATION, nhanes, read(REFERENCE / "lavaan_mediation.csv"))
    assert fit.converged
    assert fit.params["b"] == pytest.approx(pd.read_csv(REFERENCE / "lavaan_mediation.csv").est[1], rel=1e-12)
    assert_same(fit.table(interval), fiml.fit(MEDIATION, nhanes).table(interval), **CLOSE)


def test_groups_by_lavaans_numbers_or_by_name(holzinger):
    model, options = ROOT / "models" / "groups.lav", {"group": "school", "group_equal": ["loadings", "intercepts"]}
    ours = fiml.fit(model, holzinger, **options)
    for estimates in (REFERENCE / "lavaan_groups.csv", ours.table(), ours.params):
        assert_same(fiml.from_estimates(model, holzinger, estimates, **options).table(), ours.table(), **CLOSE)


def test_semopys_table_lacks_the_intercepts(holzinger):
    rows = holzinger.dropna()
    with pytest.warns(fiml.FimlWarning, match="lack 'x1~1', 'x2~1'"):
        fit = fiml.from_estimates(SEMOPY_MODEL, rows, pd.read_csv(REFERENCE / "semopy_inspect.csv"))
    assert fit.converged
    assert_same(fit.table(), fiml.fit(SEMOPY_MODEL, rows).table(), **CLOSE)


def test_mplus_output(nhanes, tmp_path):
    (tmp_path / "run.out").write_text(MPLUS, newline="\r\n")
    model, data = MEDIATION.replace("chl", "cholesterol"), nhanes.rename(columns={"chl": "cholesterol"})
    fit = fiml.from_estimates(model, data, tmp_path / "run.out")
    assert (fit.params["a"], fit.params["age~1"]) == pytest.approx((-2.411, 1.76))
    assert_same(fit.table(), fiml.fit(model, data).table(), **CLOSE)


def test_estimates_away_from_the_maximum_draw_a_warning(nhanes):
    estimates = fiml.fit(MEDIATION, nhanes).params.to_dict()
    with pytest.warns(fiml.FimlWarning, match="not at the maximum"):
        fit = fiml.from_estimates(MEDIATION, nhanes, estimates | {"a": -2.2})
    assert not fit.converged
    assert fit.table().estimate[0] == pytest.approx(-2.2)
    with pytest.raises(fiml.FimlError, match="'bmi~agee' is not a parameter"):
        fiml.from_estimates(MEDIATION, nhanes, {"bmi~agee": 1})


def as_mplus(fit, labels, preamble=""):
    """A regression's estimates, to three decimals and with names cut short."""
    lines = [preamble, "MODEL RESULTS"]
    for group, label in labels.items():
        rows = fit.table()[fit.table().group == group]
        lines += [f"Group {label}"] if label else []
        lines.append(f" {rows.lhs.iloc[0].upper()[:8]:<8} ON")
        for heading, op, end in (("", "~", "rhs"), (" Intercepts", "~1", "lhs"), (" Variances", "~~", "lhs")):
            lines += [
                heading,
                *(f"    {row[end].upper()[:10]:<10}{row.estimate:14.3f}" for _, row in rows[rows.op == op].iterrows()),
            ]
    return "\n".join([*lines, "", "QUALITY OF NUMERICAL RESULTS"])


@pytest.mark.parametrize(
    "preamble",
    ["GROUPING = sex (1=boys\n 2=girls);", "Number of observations\n   Group BOYS   145\n   Group GIRLS   155", ""],
    ids=["by code", "by size", "by order of the codes"],
)
def test_mplus_groups_are_matched_whichever_comes_first_in_the_data(holzinger, preamble):
    data = holzinger[1:].rename(columns={"x4": "comprehension", "x7": "comprehend_2"})
    own = fiml.fit("comprehension ~ comprehend_2", data, group="sex")
    text = as_mplus(own, {"1": "BOYS", "2": "GIRLS"}, preamble)
    assert_same(
        fiml.from_estimates("comprehension ~ comprehend_2", data, text, group="sex").table(), own.table(), **CLOSE
    )
    with pytest.raises(fiml.FimlError, match="has 2 groups, but the data have 1"):
        fiml.from_estimates("comprehension ~ comprehend_2", data, text)


@pytest.mark.parametrize("divisor", [15.5, 100])
def test_estimates_with_too_few_digits_give_way_to_the_maximum_that_they_round(holzinger, divisor):
    data = holzinger[["x4", "x7"]] / divisor
    own = fiml.fit("x4 ~ x7", data)
    for rounded in (as_mplus(own, {"": ""}), own.params.round(3)):
        fit = fiml.from_estimates("x4 ~ x7", data, rounded)
        assert fit.converged and "too few digits" in fit.notes[0]
        assert_same(fit.table(), own.table())
    with pytest.warns(fiml.FimlWarning, match="not at the maximum"):
        assert not fiml.from_estimates("x4 ~ x7", data, (own.params + 0.002).round(3)).converged


def test_a_negative_fmi_is_taken_as_0_with_a_warning():
    right = fiml.small_sample([1, 2, 3], 0.5, fmi=[0.19, 0.19, 0], n=75)
    for given in ({"fmi": [0.19, 0.19, -0.21]}, {"se_complete": [0.45, 0.45, 0.55]}):
        with pytest.warns(fiml.FimlWarning, match="fmi is negative for 1 estimate, the first in entry 3"):
            np.testing.assert_allclose(fiml.small_sample([1, 2, 3], 0.5, n=75, **given)[FIGURES], right[FIGURES])


@pytest.mark.parametrize("style", ["flong", "mlong", "wide", "ice", "polars"])
def test_each_style_of_stored_imputations_pools_alike(nhanes, style):
    data, model = nhanes[["age", "bmi", "chl"]], "chl ~ age + bmi"
    frames = fiml.impute(data, m=4, seed=1)
    kept = data.isna().any(axis=1) | (style != "mlong")
    parts = [data.assign(_mi_m=0, _mi_id=data.index, _mi_miss=1.0)]
    parts += [frame.assign(_mi_m=m, _mi_id=data.index)[kept] for m, frame in enumerate(frames, 1)]
    stored = pd.concat(parts, ignore_index=True)
    if style == "wide":
        stored = data.assign(
            **{f"_{m}_{name}": frame[name] for m, frame in enumerate(frames, 1) for name in ("bmi", "chl")}
        )
    elif style == "ice":
        stored = stored.rename(columns={"_mi_m": "_mj", "_mi_id": "_mi"})
    elif style == "polars":
        stored = pl.from_pandas(stored)
    elif style == "mlong":
        with pytest.raises(fiml.FimlError, match="says which they are"):
            fiml.pool(model, stored.drop(columns="_mi_id"))
    assert_same(fiml.pool(model, stored).table(), fiml.pool(model, frames).table())


@pytest.mark.parametrize("factor", ["na", "NA", "null", "1e3"])
def test_a_name_that_reads_as_missing_or_as_a_number_is_still_a_name(holzinger, tmp_path, factor):
    fit = fiml.fit(model := f"`{factor}` =~ x1 + x2 + x3", holzinger)
    fit.save(tmp_path / "a.csv")
    assert_same(fiml.from_estimates(model, holzinger, tmp_path / "a.csv").table(), fit.table())


@pytest.mark.parametrize("options", [{"cluster": "school"}, {"se": "robust"}])
def test_standard_errors_that_are_not_those_of_the_file_draw_a_warning(tmp_path, options):
    data = fiml.datasets.load("math_holes")
    fiml.fit("math ~ ses", data, **options).save(tmp_path / "a.csv")
    assert fiml.from_estimates("math ~ ses", data, tmp_path / "a.csv", **options).caveats == []
    foreign = pd.read_csv(tmp_path / "a.csv").rename(columns={"estimate": "est"})[["lhs", "op", "rhs", "est", "se"]]
    for estimates in (tmp_path / "a.csv", foreign):
        with pytest.warns(fiml.FimlWarning, match="standard errors here are not those"):
            fiml.from_estimates("math ~ ses", data, estimates)


def test_mplus_thresholds(holzinger):
    data, model = (holzinger[["x4", "x5", "x6"]].dropna() > [3, 4, 2]) * 1, "f =~ x4 + x5 + x6"
    fit = fiml.fit(model, data, ordered=True, estimator="wlsmv")
    lines = ["MODEL RESULTS"]
    for heading, op, name in [("F BY", "=~", "{rhs}"), ("Thresholds", "|", "{lhs}$1"), ("Variances", "~~", "{lhs}")]:
        rows = fit.table().query(f"op == '{op}' and (op != '~~' or lhs == 'f')").to_dict("records")
        lines += [
            f" {heading}",
            *(f"   {name.format(**row).upper()} {row['estimate']:.3f} {row['se']:.3f}" for row in rows),
        ]
    restored = fiml.from_estimates(model, data, "\n".join(lines), ordered=True, estimator="wlsmv")
    np.testing.assert_allclose(restored.params, fit.params, atol=1e-3)
