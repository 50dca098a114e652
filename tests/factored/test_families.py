"""Each family on complete rows, beside R's glm and its kin."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fiml
from fiml.cli import main
from tests.support import stored

SLOPES = ["{}~1", "{}~hundreds", "{}~female"]
CASES = {
    "binomial": ("impaired", SLOPES),
    "poisson": ("lost", SLOPES),
    "ordinal": ("rank", ["{}~hundreds", "{}~female", "{}|t1", "{}|t2"]),
    "multinomial": ("grade", [name.format(f"{{}}[{level}]") for level in ("middle", "top") for name in SLOPES]),
    "negative_binomial": ("lost", [*SLOPES, "{0}~~{0}"]),
    "censored_below": ("lost", [*SLOPES, "{0}~~{0}"]),
}


@pytest.fixture(scope="module")
def lung():
    data = fiml.datasets.load("lung").dropna()
    rank = np.digitize(data["karnofsky"], [75, 85])
    grade = np.array(["low", "middle", "top"])[rank]
    return data.assign(hundreds=data["calories"] / 100, lost=data["loss"].clip(lower=0), rank=rank, grade=grade)


def fitted(family, data, **options):
    outcome = CASES[family][0]
    return fiml.fit(f"{outcome} ~ hundreds + female", data, family={outcome: family}, **options)


@pytest.mark.parametrize("family", CASES)
def test_complete_rows_give_what_r_gives(lung, family):
    (outcome, names), theirs, fit = CASES[family], stored("factored")[family], fitted(family, lung)
    table = fit.table(rows=[name.format(outcome) for name in names])
    assert len(table) == len(fit.params)
    assert fit.loglik == pytest.approx(theirs["loglik"], abs=1e-6)
    np.testing.assert_allclose((table["estimate"] - theirs["estimate"]) / table["se"], 0, atol=1e-4)
    if theirs["se"]:
        np.testing.assert_allclose(table["se"], theirs["se"], rtol=1e-3)
    assert not table["fmi"].any()


def test_a_multinomial_outcomes_average_prediction_is_its_shares(lung):
    table = fitted("multinomial", lung).predictions("grade")
    np.testing.assert_allclose(table["estimate"], lung["grade"].value_counts(normalize=True)[table["rhs"]], rtol=1e-6)


def test_a_censored_outcomes_prediction_is_of_the_recorded_value(lung):
    fit = fitted("censored_below", lung)
    response = stats.norm(fit.params["lost~1"], fit.params["lost~~lost"] ** 0.5)
    found = fit.predictions("lost", {"hundreds": 0, "female": 0})["estimate"][0]
    assert found == pytest.approx(response.expect(lb=0), rel=1e-6)


def test_odds_ratios_are_the_slopes_exponentials_with_their_tests(lung):
    fit = fitted("binomial", lung)
    plain, ratios, ends = fit.table("rstar"), fit.table("rstar", exponentiate=True), ["estimate", "lower", "upper"]
    np.testing.assert_allclose(ratios.loc[:1, ends], np.exp(plain.loc[:1, ends]))
    pd.testing.assert_series_equal(ratios["p_value"], plain["p_value"])
    assert list(ratios["note"]) == ["odds ratio", "odds ratio", ""]
    assert ratios["estimate"][2] == plain["estimate"][2]


def test_the_command_line_takes_families(lung, tmp_path, capsys):
    lung.to_csv(path := tmp_path / "lung.csv", index=False)
    assert main(["fit", "lost ~ hundreds + female", str(path), "--family", "lost=poisson", "--exponentiate"]) == 0
    assert capsys.readouterr().out == fitted("poisson", lung).report(exponentiate=True) + "\n"


def test_groups_can_share_their_slopes(lung):
    data = lung.assign(old=lung["age"] > 62)
    shared = fitted("binomial", data, group="old", group_equal="regressions")
    dummy = fiml.fit("impaired ~ hundreds + female + old", data, family={"impaired": "binomial"})
    assert shared.loglik == pytest.approx(dummy.loglik)
    assert fiml.compare(shared, fitted("binomial", data, group="old")).loc["restricted", "df_diff"] == 2


@pytest.mark.parametrize(
    ("model", "family", "message"),
    [
        ("loss ~ age", {"loss": "poisson"}, r"The count 'loss' is negative in row \d+"),
        ("hundreds ~ age", {"hundreds": "poisson"}, "is fractional.*log of the exposure"),
        ("same ~ age", {"same": "binomial"}, "'same' has only the value '1'"),
        ("grade ~ age", {"grade": "binomial"}, "'grade' has 3 values"),
        ("grade ~ age; impaired ~ age", {"impaired": "binomial"}, "'grade' holds text.*multinomial"),
        ("impaired ~ age; age ~ impaired", {"impaired": "binomial"}, "form a loop"),
        ("impaired ~ age; loss ~ age; loss ~~ impaired", {"impaired": "binomial"}, "'impaired' has none"),
        ("rank ~ age; rank ~ 1", {"rank": "ordinal"}, "thresholds take that place"),
        ("impaired ~ age", {"Impaired": "binomial"}, "Did you mean 'impaired'"),
        ("impaired ~ age", {"impaired": "logit"}, "The choices are 'binomial'"),
        ("impaired ~ age", "binomial", "maps each outcome to its family"),
        ("impaired ~ age:loss; age:loss ~~ female", {"impaired": "binomial"}, "is only a term of an equation"),
        ("f =~ loss; impaired ~ f", {"impaired": "binomial"}, "'loss~~loss' is fixed at 0"),
    ],
)
def test_bad_input_is_named(lung, model, family, message):
    with pytest.raises(fiml.FimlError, match=message):
        fiml.fit(model, lung.assign(same=1), family=family)


def test_too_many_dimensions_are_refused():
    items = [f"y{k}" for k in range(18)]
    data = pd.DataFrame(np.random.default_rng(0).integers(2, size=(50, 18)), columns=items)
    model = "; ".join(f"f{k} =~ {items[2 * k]} + {items[2 * k + 1]}" for k in range(9))
    with pytest.raises(fiml.FimlError, match=r"too many dimensions.* in 9 dimensions"):
        fiml.fit(model, data, family=dict.fromkeys(items, "binomial"))


def test_the_normal_model_points_here(lung):
    assert 'family={"impaired": "binomial"}' in fiml.fit("impaired ~ age", lung).notes[0]
    with pytest.warns(fiml.FimlWarning, match='products="exact"'):
        fiml.fit("karnofsky ~ age + loss + age:loss", fiml.datasets.load("lung"))


def test_a_fit_that_fails_for_a_far_off_predictor_says_to_centre_it(lung):
    with pytest.warns(fiml.FimlWarning, match="'hundreds' lie far from 0.*Centre them"):
        fitted("binomial", lung.assign(hundreds=lung["hundreds"] + 1e6))
