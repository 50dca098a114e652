"""The score test of fit, of nested models and of single parameters, with its robust and cluster forms."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import fiml
from fiml.kinds.normal.sign_flips import single_traces, traces
from fiml.simulation.setup import build_design
from tests.support import THREE_FACTORS, named, normal_frame, quietly, stored

SCORE = ["chisq.score", "pvalue.score"]
LAVAAN = stored("lavaan_score_tests")
ONE_FACTOR = "f =~ x4 + x5 + x6 + x1 + x2"


@pytest.fixture
def complete(holzinger):
    return holzinger.dropna(subset=[f"x{place}" for place in range(1, 10)])


def test_complete_data_give_lavaans_figures(complete):
    ladder = quietly(fiml.invariance, THREE_FACTORS, complete, "school")
    chisq, p_value = fiml.fit(THREE_FACTORS, complete).measures(SCORE)
    assert chisq == pytest.approx(LAVAAN["single"]["stat"], rel=1e-5)
    assert p_value == pytest.approx(stats.chi2.sf(chisq, LAVAAN["single"]["df"]))
    assert ladder["chisq.score"]["metric"] == pytest.approx(LAVAAN["metric"]["stat"], rel=1e-5)
    assert ladder.score_diff["metric"] == pytest.approx(LAVAAN["metric_against_configural"]["stat"], rel=1e-5)


def test_a_zero_correlation_is_tested_by_n_r_squared():
    data = normal_frame("xy", 30, 1, correlation=0.3)
    expected = 30 * data.x.corr(data.y) ** 2
    for source in (data, fiml.SummaryStatistics(data.cov(), 30)):
        assert fiml.fit("x ~~ 0*y", source).measures("chisq.score").iloc[0] == pytest.approx(expected)


def test_rows_that_were_selected_count_by_their_own_spread():
    data = normal_frame("xy", 40_000, 1, correlation=0).assign(y=lambda frame: frame.y.where(frame.x.abs() > 1))
    seen = data.dropna()
    chisq = fiml.fit("y ~ 0*x", data).measures("chisq.score").iloc[0]
    assert chisq == pytest.approx(len(seen) * seen.x.corr(seen.y) ** 2, rel=1e-3)


@pytest.mark.parametrize("options", [{}, {"se": "robust"}, {"cluster": "class", "group": "school"}])
def test_the_test_depends_on_neither_order_nor_names_nor_units(holzinger, options):
    data = holzinger.assign(**{"class": holzinger.index % 25})
    other = data.sample(frac=1, random_state=0).assign(x5=data.x5 * 1e6 + 1e9).rename(columns={"x6": "a"})
    first, second = fiml.fit(ONE_FACTOR, data, **options), fiml.fit("f =~ a + x2 + x5 + x1 + x4", other, **options)
    np.testing.assert_allclose(first.measures(SCORE), second.measures(SCORE), rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"se": "robust"}, {"cluster": "class"}])
def test_every_route_to_one_test_agrees(holzinger, options):
    data = holzinger.assign(**{"class": holzinger.index % 25})
    fit = fiml.fit(ONE_FACTOR, data, **options)
    saturated = fiml.fit(fiml.saturated(["x1", "x2", "x4", "x5", "x6"]), data[::-1], **options)
    against_all = fiml.compare(fit, saturated).loc["restricted"]
    assert list(against_all[["score_diff", "p_value_score"]]) == pytest.approx(list(fit.measures(SCORE)), rel=1e-4)
    one_more = fiml.compare(fit, fiml.fit(f"{ONE_FACTOR}; x1 ~~ x2", data, **options)).p_value_score["restricted"]
    assert named(fit.modification_indices()).p_value["x1~~x2"] == pytest.approx(one_more, rel=1e-4)


def test_models_that_are_not_nested_are_told_apart(holzinger):
    first, second = (fiml.fit(f"{ONE_FACTOR}; {more}", holzinger) for more in ("x4 ~~ x1", "x1 ~~ x2; x5 ~~ x2"))
    table = fiml.compare(first, second)
    assert np.isnan(table.p_value_score["restricted"])
    assert "not nested" in " ".join(repr(table).split())


def test_copies_of_a_row_in_one_cluster_count_once(complete):
    copies = complete.loc[complete.index.repeat(3)].reset_index(names="copy")
    clustered, robust = fiml.fit(ONE_FACTOR, copies, cluster="copy"), fiml.fit(ONE_FACTOR, complete, se="robust")
    np.testing.assert_allclose(clustered.measures(SCORE), robust.measures(SCORE), rtol=1e-6)


@given(st.integers(0, 1000), st.integers(3, 8), st.integers(1, 10))
def test_the_cumulants_are_those_of_all_sign_flips(seed, units, width):
    rng = np.random.default_rng(seed)
    scores, signs = rng.exponential(size=(1, units, width)), rng.choice([-1.0, 1.0], width)
    sums = np.array(list(product([-1, 1], repeat=units))) @ scores[0]
    parts = [scores[:, :2], scores[:, 2:]]
    for law, flipped in ((traces(parts, signs, units), sums**2 @ signs), (single_traces(parts), sums**2)):
        cumulants = flipped.mean(axis=0), flipped.var(axis=0) / 2, stats.moment(flipped, 3) / 8
        np.testing.assert_allclose(np.squeeze(law), np.squeeze(cumulants), rtol=1e-7, atol=1e-7)


def test_it_is_there_when_the_saturated_fit_is_not():
    names = [f"v{place}" for place in range(12)]
    fit = quietly(fiml.fit, f"f =~ {' + '.join(names)}", normal_frame(names, 11, 3, correlation=0.6))
    assert 0.01 < fit.measures("pvalue.score").iloc[0] < 0.99
    with pytest.warns(fiml.FimlWarning, match="saturated model cannot be estimated"):
        assert np.isnan(fit.measures()["chisq"])
    assert "score test" in str(fit) and "other measures are missing" in str(fit)


def test_a_pair_never_observed_together_is_not_tested(holzinger):
    data = holzinger.assign(x5=holzinger.x5[:150], x6=holzinger.x6[150:])
    measures = fiml.fit("f =~ x4 + x5 + x6 + x1", data).measures()
    assert measures["df"] == 1
    assert measures["chisq.score"] == pytest.approx(measures["chisq"], rel=0.15)


def test_a_bound_that_the_data_contradict_counts_against_the_model(holzinger):
    fit = quietly(fiml.fit, "f =~ x4 + upper(0.5)*x5 + x6 + x1", holzinger)
    chisq, p_value, df = fit.measures([*SCORE, "df"])
    assert p_value == pytest.approx(stats.chi2.sf(chisq, df)) and p_value < 1e-6


def test_the_report_leads_with_it_and_says_when_the_likelihood_ratio_is_inflated(holzinger):
    small, large = (quietly(fiml.fit, THREE_FACTORS, frame) for frame in (holzinger[:80], pd.concat([holzinger] * 8)))
    assert "Fit        score test " in str(small) and "likelihood-ratio chi-square" in str(small)
    assert "approximate" in repr(small.measures()) and "indices are approximate" in str(small)
    assert "approximate" not in repr(large.measures()) + str(large) + repr(small.measures(SCORE))


@pytest.mark.parametrize("se", ["observed", "robust"])
def test_a_simulation_makes_the_tests_that_a_fit_would(se):
    population, missing = "f =~ 1*a + 1*b + 1*c + 1*d", fiml.MCAR(0.1)
    design, _ = build_design(population, 60, missing, None, 4)
    fit = quietly(
        fiml.fit, "f =~ a + b + c + d", dict(zip("abcd", design.draw([0]).values[0][0].T, strict=True)), se=se
    )
    for name, p_value in fit.measures(["pvalue.score", "pvalue" + ".scaled" * (se == "robust")]).items():
        for margin, rejected in ((1e-4, 1), (-1e-4, 0)):
            options = {"missing": missing, "replications": 1, "seed": 4, "se": se, "level": 1 - p_value - margin}
            assert fiml.simulate(population, 60, **options).attrs["tests"][name]["rejected"] == rejected


def test_it_keeps_its_level_where_the_likelihood_ratio_does_not():
    population = "f =~ " + " + ".join(f"1*v{place}" for place in range(8))
    table = fiml.simulate(population, 35, replications=1000, seed=1, rows="f ~~ f", methods="t")
    assert (
        0.03
        < table.attrs["tests"]["pvalue.score"]["rejected"]
        < 0.07
        < 0.12
        < table.attrs["tests"]["pvalue"]["rejected"]
    )
    assert "Tests of fit that rejected at 5%: the score test in" in repr(table)
    assert "tests" not in fiml.simulate(population, 25, replications=2, tests=False).attrs


def test_few_clusters_get_no_calm_verdict(holzinger):
    def fitted(count):
        return quietly(
            fiml.fit, "f =~ x1 + x2 + x4 + x5 + x7 + x8", holzinger.assign(c=holzinger.index % count), cluster="c"
        )

    assert "little power" in str(fitted(10)) and "rmsea.score" not in fitted(10).measures()
    assert "no score test, because under 6 clusters" in str(fitted(4))
    assert "clusters" in fitted(4).measures("pvalue.score").attrs["reason"]


def test_a_bound_of_the_fuller_model_makes_the_test_one_sided(holzinger):
    restricted = fiml.fit("x5 ~ x4 + 0*x6", holzinger)
    free, along, against = (
        fiml.compare(restricted, quietly(fiml.fit, f"x5 ~ x4 + a*x6; {bound}", holzinger)).p_value_score["restricted"]
        for bound in ("", "a > 0", "a < 0")
    )
    assert along == pytest.approx(free) and free < 0.001 and against == 1


@pytest.mark.parametrize("noise", [2e-4, 1e-3, 5e-3, 1e-2])
def test_a_nearly_exact_equation_gives_the_right_test_or_none(noise):
    data = normal_frame("xwzu", 80, 1).assign(y=lambda frame: frame.x + frame.w + noise * frame.z)
    assert not (fiml.fit("y ~ x + w", data).modification_indices().p_value < 0.05).any()
    test = fiml.fit("y ~ x + w + 0*u", data).measures("chisq.score")
    if noise > 2e-3:
        assert test.iloc[0] == pytest.approx(
            fiml.fit("z ~ x + w + 0*u", data).measures("chisq.score").iloc[0], rel=1e-3
        )
    else:
        assert np.isnan(test.iloc[0]) and "collinear" in test.attrs["reason"]
