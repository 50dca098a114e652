"""`reduce_bias=True`, against closed forms, the formula itself, and refits under other weights."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

import fiml
from fiml.cli import main
from fiml.common.front import record_of
from fiml.estimands.estimand import parameters, values_at
from fiml.information.influence import SamplingUnits
from fiml.likelihood.solver import maximize
from tests.ordinal.samples import ITEMS, ONE, answers
from tests.support import FIGURES, MEDIATION, assert_same, named, normal_frame, quietly
from tests.two_level.samples import INTERCEPT, clustered


def bias_of(tabulate, *arguments, **options):
    plain, reduced = (named(quietly(tabulate, *arguments, reduce_bias=flag, **options)) for flag in (False, True))
    return plain.estimate - reduced.estimate


def test_a_regression_has_the_textbook_corrections():
    data = normal_frame("xwy", 20, 1)
    design = np.column_stack([np.ones(20), data[["x", "w"]]])
    hat = design @ np.linalg.pinv(design)
    residuals, fit = data.y - hat @ data.y, fiml.fit("y ~ x + w", data)
    bias = bias_of(fit.table)
    assert bias["x~~x"] == pytest.approx(-data.x.var(ddof=0) / 20, rel=1e-3)
    assert bias["y~~y"] == pytest.approx(-np.diag(hat) @ residuals**2 / 20, rel=1e-3)
    assert bias["x~1"] == pytest.approx(0, abs=1e-9)
    square = bias_of(fit.derive, lambda q: {"square": (q.mean("x") + 3) ** 2})
    assert square["square"] == pytest.approx(data.x.var(ddof=0) / 20, rel=1e-3)


def test_it_is_the_published_formula_with_missing_values(nhanes):
    """The rows' log-densities are written out here, and differentiated by complex steps and differences."""
    data = nhanes[["bmi", "chl"]].dropna(subset="bmi") / [4, 40]
    fit, (x, y) = fiml.fit("chl ~ bmi", data), data.to_numpy().T
    theta, seen = fit.params[["chl~1", "chl~bmi", "chl~~chl", "bmi~1", "bmi~~bmi"]].to_numpy(), ~np.isnan(y)

    def logliks(t):
        of_y = seen * (np.log(t[2]) + (np.nan_to_num(y) - t[0] - t[1] * x) ** 2 / t[2])
        return -(of_y + np.log(t[4]) + (x - t[3]) ** 2 / t[4]) / 2

    def exactly(f):
        return lambda t: np.array([f(t + 1e-20j * step).imag / 1e-20 for step in np.eye(5)])

    def roughly(f):
        return lambda t: np.array([(f(t + 1e-4 * step) - f(t - 1e-4 * step)) / 2e-4 for step in np.eye(5)])

    def matrices(t):
        scores = exactly(logliks)(t)
        return np.linalg.inv(-roughly(exactly(logliks))(t).sum(axis=2)), scores @ scores.T

    def variance(t):
        return t[1] ** 2 * t[4] + t[2]

    (cov, products), slope = matrices(theta), roughly(lambda t: np.trace(np.matmul(*matrices(t))))(theta)
    expected = exactly(variance)(theta) @ cov @ slope + np.trace(
        roughly(exactly(variance))(theta) @ cov @ products @ cov
    )
    assert bias_of(fit.moments)["chl~~chl"] == pytest.approx(expected / 2, rel=2e-3)


def by_refits(fit, step=0.05):
    """Half the sum of the estimates' second derivatives in each unit's own weight, from full refits."""
    solution = record_of(fit).solution
    units, estimands = SamplingUnits.of(solution), parameters(solution.table)
    tilts = step * np.concatenate([np.eye(units.strata[-1].stop), -np.eye(units.strata[-1].stop)])
    likelihood = solution.likelihood.reweighted(solution.rows, [1 + tilts[:, of_rows] for of_rows in units.of_rows])
    found = maximize(likelihood, solution.point.repeat(len(tilts), axis=0), solution.constraints, tolerance=1e-16)
    values = values_at(estimands, solution.coordinates, np.concatenate([solution.point, found.point + found.remainder]))
    return (values[1:] - values[0]).sum(axis=0) / (2 * step**2)


ROWS = normal_frame("xwy", 30, 3, missing=0.1).assign(id=np.arange(30) // 3, g=np.arange(30) % 2, k=np.arange(30) + 9)


@pytest.mark.parametrize(
    ("model", "data", "options"),
    [
        ("y ~ x + w", ROWS, {"cluster": "id"}),
        ("y ~ x + w", ROWS, {"weights": "k"}),
        ("y ~ x", ROWS, {"group": "g", "group_equal": "regressions"}),
        ("y ~ a*x + b*w; a*b == 0.1", ROWS, {}),
        ("y ~ upper(0)*x + w", ROWS, {}),
        (INTERCEPT, clustered(clusters=15, holes=0.1), {"cluster": "c"}),
        (ONE, answers(60, seed=2), {"ordered": ITEMS}),
    ],
    ids=["clusters", "weights", "groups", "constraint", "bound", "two levels", "ordinal"],
)
def test_any_fit_agrees_with_refits(model, data, options):
    fit = quietly(fiml.fit, model, data, **options)
    bias, se = bias_of(fit.table).to_numpy(), fit.table().se.to_numpy()
    assert np.abs(bias[se > 0] / se[se > 0]).max() > 0.1
    np.testing.assert_array_less(np.abs(bias - by_refits(fit)), 0.005 * se + 1e-6)


@pytest.mark.parametrize("interval", ["t", "auto", "jackknife"])
def test_only_the_estimates_change(nhanes, interval):
    fit = fiml.fit(MEDIATION, nhanes)
    reduced, plain = fit.table(interval, reduce_bias=True), fit.table(interval)
    assert_same(reduced, plain, FIGURES[1:], rtol=0, atol=0)
    assert reduced.attrs == plain.attrs | {"reduce_bias": True}
    given = fiml.from_estimates(MEDIATION, nhanes, fit.params.round(3).to_dict())
    assert_same(given.table(interval, reduce_bias=True), reduced, ["estimate"], rtol=1e-4)


def test_each_estimand_is_corrected_itself_in_every_table():
    fit = fiml.fit("f =~ a + b + c; y ~ f", normal_frame("abcy", 50, 2, missing=0.1))
    for tabulate in (fit.r_squared, fit.reliability, fit.effects, fit.moments):
        assert bias_of(tabulate).abs().max() > 1e-3
    shares = fit.r_squared(reduce_bias=True).set_index("lhs").estimate
    assert named(fit.table(standardized=True, reduce_bias=True)).estimate["y~~y"] == pytest.approx(1 - shares["y"])


def test_what_the_model_fixes_stays_as_it_is():
    table = fiml.fit("y ~ 0.5*x + 0*1; x ~ 0*1; y ~~ 1*y; x ~~ 1*x", ROWS).table("auto", reduce_bias=True)
    assert sorted(table.estimate) == [0, 0, 0.5, 1, 1] and not table.note.any()


def test_a_doubtful_correction_is_noted_or_withheld():
    data = normal_frame("xy", 30, 1)
    data -= data.mean()
    se, fit = data.x.std(ddof=0) / np.sqrt(30), fiml.fit("y ~ x", data)

    def inverses(q):
        return {str(distance): 1 / (q.mean("x") + distance * se) for distance in (5, 0.7, 0.1)}

    plain, reduced = fit.derive(inverses), fit.derive(inverses, reduce_bias=True)
    assert (reduced.estimate / plain.estimate).tolist() == pytest.approx([1 - 1 / 25, 1 - 1 / 0.49, 1], rel=0.01)
    assert "bias" not in reduced.note[0] and "too large" in reduced.note[1] and "not reduced" in reduced.note[2]
    data = normal_frame("abcdy", 30, 1, correlation=0)
    data["y"] -= 0.4 * data.iloc[:, :4] @ np.linalg.lstsq(data.iloc[:, :4], data.y)[0]  # R-squared is below chance
    noise = fiml.fit("y ~ a + b + c + d", data).r_squared(reduce_bias=True)
    assert noise.estimate[0] < 0 and "out of its range" in noise.note[0] and "outside the limits" in noise.note[0]


def test_reports_figures_and_the_command_line_say_so(nhanes, capsys):
    fit = fiml.fit(MEDIATION, nhanes)
    assert main(["fit", MEDIATION, "nhanes", "--reduce-bias", "--format", "json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert "Kosmidis" in report["methods"] and report["interval"]["reduce_bias"]
    assert_same(pd.DataFrame(report["parameters"]), fit.table(reduce_bias=True), ["estimate"])
    assert "with reduced bias" in fit.report(reduce_bias=True) and "bias" not in fit.report()
    assert "reduced bias" in fiml.plot.forest(fit, "t", reduce_bias=True).legends[0].get_title().get_text()
    drawn = " ".join(text.get_text() for text in fiml.plot.path_diagram(fit, reduce_bias=True).findobj(Text))
    assert "reduced bias" in drawn and f"{fit.table(reduce_bias=True).estimate[3]:.1f}"[:-1] in drawn


def test_what_has_no_likelihood_or_no_rows_refuses_it_by_name(nhanes):
    columns = nhanes[["age", "bmi", "chl"]]
    for tabulate in (
        fiml.pool(MEDIATION, fiml.impute(columns, m=3, seed=1)).table,
        fiml.fit(MEDIATION, fiml.SummaryStatistics(columns.dropna().cov(), 13)).table,
        lambda **options: fiml.fit(MEDIATION, nhanes).sensitivity("chl", **options),
    ):
        with pytest.raises(fiml.FimlError, match="reduce_bias=True"):
            tabulate(reduce_bias=True)


def test_most_of_the_variances_bias_goes_in_the_papers_design():
    def study(**options):
        design = {"missing": fiml.MCAR(0.5, "y"), "rows": ["y~~y", "x~~x"], "methods": "t", "replications": 3000}
        return fiml.simulate("y ~ 0.5*x; y ~~ 0.75*y", 25, seed=1, **design, **options)

    plain, reduced = study(), study(reduce_bias=True)
    assert (plain.bias < -0.03).all() and (reduced.bias.abs() < 0.4 * plain.bias.abs()).all()
    assert reduced.coverage.equals(plain.coverage)
