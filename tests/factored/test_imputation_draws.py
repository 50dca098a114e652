"""The two random steps of imputing from a factored model, beside posteriors that are written out here."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import fiml
from fiml.common.front import record_of
from fiml.fitting.prepare import search_for
from fiml.fitting.search import estimates_of
from fiml.fitting.settings import settings_from
from fiml.imputation.departures import Departure
from fiml.imputation.records import Plan
from fiml.kinds.factored.imputing import posterior_draws
from fiml.kinds.factored.row_posterior import RowPosterior
from fiml.kinds.factored.unbounded import UnboundedScale
from tests.imputation.samples import moderated

NAMES = ["y~1", "y~x", "y~w", "y~x:w", "w~1", "w~x", "y~~y", "w~~w"]


def drawn_parameters(data, count, prior_df=2, **options):
    fit = fiml.fit("y ~ x + w + x:w", data, products="exact", **options)
    fitted, plan = record_of(fit), Plan("posterior", count, prior_df, 0, Departure())
    thetas = posterior_draws(fitted, estimates_of(fitted.solution), plan, np.random.default_rng(0))[0]
    return fit, pd.DataFrame(thetas, columns=fitted.solution.table.names)[NAMES]


def by_random_walk(data, start, prior_df):
    """The last points of many Metropolis chains, with the variances on the log scale."""
    rng, (y, x, w) = np.random.default_rng(1), data[["y", "x", "w"]].to_numpy().T

    def log_posterior(points):
        a, b, c, d, e, f, of_y, of_w = points.T[..., None]
        slope, mean, seen = c + d * x, e + f * x, ~np.isnan(w)
        spread = np.exp(of_y) + ~seen * slope**2 * np.exp(of_w)
        rows = (y - a - b * x - slope * np.where(seen, w, mean)) ** 2 / spread + np.log(spread)
        rows += np.where(seen, (w - mean) ** 2 / np.exp(of_w) + of_w, 0)
        return -(rows.sum(axis=1) + prior_df * (of_y + of_w)[:, 0]) / 2

    points = start + 0.2 * rng.normal(size=(1500, 8))
    height = log_posterior(points)
    for _ in range(400):
        trial = points + 0.5 * (rng.permutation(points) - rng.permutation(points))
        moved = (found := log_posterior(trial)) > height - rng.exponential(size=len(points))
        points[moved], height[moved] = trial[moved], found[moved]
    return points


def test_in_a_small_sample_the_parameters_follow_their_exact_posterior():
    data = moderated(np.random.default_rng(30), 30)
    fit, ours = drawn_parameters(data, 400, prior_df=8)
    ours[NAMES[6:]], start = np.log(ours[NAMES[6:]]), np.append(fit.params[NAMES[:6]], np.log(fit.params[NAMES[6:]]))
    theirs = by_random_walk(data, start, prior_df=8)
    assert min(stats.ks_2samp(ours[name], theirs[:, place]).pvalue for place, name in enumerate(NAMES)) > 0.002
    assert np.abs((theirs.mean(axis=0) - start) / theirs.std(axis=0)).max() > 0.3  # draws about the ML fit fail


def test_under_weights_the_parameters_have_the_sandwich_variance():
    data = moderated(np.random.default_rng(2), 4000)
    fit, ours = drawn_parameters(data.assign(weight=1 + 9 * (data.x > 1)), 2000, weights="weight")
    np.testing.assert_allclose(ours.std(), np.sqrt(np.diag(fit.vcov.loc[NAMES, NAMES])), rtol=0.06)


def test_a_loading_is_drawn_for_one_sd_of_its_factor():
    frame = pd.DataFrame(np.random.default_rng(4).normal(size=(20, 3)), columns=[*"abc"])
    table = search_for("f =~ a + b + c", frame, settings_from({"products": "exact"})).specification.table
    theta = pd.Series(np.linspace(0.5, 4, len(table.names)), table.names)
    scale, unit = UnboundedScale(table, np.zeros(len(theta), bool)), np.eye(len(theta))
    point = scale.of(theta.to_numpy())
    assert point[table.names.index("f=~b")] == pytest.approx(theta["f=~b"] * theta["f~~f"] ** 0.5)
    np.testing.assert_allclose(scale.theta(point), theta)
    by_differences = (scale.theta(point + 1e-6 * unit) - scale.theta(point - 1e-6 * unit)) / 2e-6
    np.testing.assert_allclose(scale.pulled(point, unit), by_differences.T, atol=1e-7)


# Each family's law of u, as the values that it takes and their chances, with the parameters that give it.
FINE = np.linspace(-6, 6, 4801)
LAWS = {
    "normal": (FINE, stats.norm.pdf(FINE, 0.5), [0.5, 1]),
    "censored_below": (FINE.clip(0), stats.norm.pdf(FINE, 0.5), [0.5, 1]),
    "negative_binomial": (np.arange(999), stats.nbinom.pmf(np.arange(999), 8, 8 / (8 + np.exp(5))), [5, 1 / 8]),
}


@pytest.mark.parametrize("family", LAWS)
def test_values_are_drawn_from_their_posterior_and_not_from_the_grid(family):
    (values, chances, (level, spread)), slope = LAWS[family], 0.02 if family == "negative_binomial" else 1.5
    data = pd.DataFrame({"y": [0, 1, 0, 1, 1], "u": [0, 1, 2, 400 if slope < 1 else 3, np.nan]})
    families = {"y": "binomial"} | ({} if family == "normal" else {"u": family})
    search = search_for("y ~ u", data, settings_from({"family": families}))
    given = {("path", "y", "u"): slope, ("path", "y", ""): -2, ("path", "u", ""): level, ("~~", "u", "u"): spread}
    inputs = np.array([given[cell] for cell in search.equations.cells], float)
    posterior = RowPosterior(search.integrand, np.tile([1, np.nan], (20_000, 1)))
    drawn = posterior.draw(inputs, np.random.default_rng(3))[:, search.equations.owner["u"]]
    exact = chances * special.expit(slope * values - 2)
    ends = np.flatnonzero(np.diff(values, append=np.inf))
    below = np.searchsorted(np.sort(drawn), values[ends], "right") / len(drawn)
    assert np.abs(below - exact.cumsum()[ends] / exact.sum()).max() < 1.63 / len(drawn) ** 0.5  # Kolmogorov's 1% point
    inside = drawn[drawn != 0]
    assert (inside % 2 == 1).mean() > 0.45 if slope < 1 else len(np.unique(inside)) == len(inside)
