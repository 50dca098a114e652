"""Imputations that agree with a model, and the pooling of factored fits."""

import numpy as np
import pandas as pd
import pytest

import fiml
from fiml.cli import main
from fiml.fitting.prepare import describe, preparation_of
from fiml.fitting.settings import Settings
from fiml.kinds.factored.auxiliary import with_auxiliary
from fiml.programs.long_imputations import as_long
from tests.imputation.samples import moderated

MODEL = "y ~ x + w + x:w"
SLOPES = ["y ~ x", "y ~ w", "y ~ x:w"]
LOGISTIC = {"family": {"y": "binomial"}}
BY_KIND = "y ~ x + kind"


def errors(table, truth=0.4):
    return ((table.estimate - truth) / table.se).abs().to_numpy()


@pytest.fixture(scope="module")
def data():
    return moderated(np.random.default_rng(0), 1500)


@pytest.fixture(scope="module")
def texts():
    rng = np.random.default_rng(1)
    kind, x = rng.integers(3, size=1200), rng.normal(size=1200)
    y = rng.logistic(size=1200) < 0.4 * (x + (kind > 0))
    frame = pd.DataFrame({"y": pd.array(y), "x": x, "kind": pd.Categorical.from_codes(kind, ["first", "mid", "Top"])})
    lost = {"kind": rng.random(1200) < 0.1 + 0.3 * y, "y": rng.random(1200) < 0.1}
    frame = frame.assign(**{name: frame[name].mask(rows) for name, rows in lost.items()}, name="text")
    return frame.set_axis([f"p{number}" for number in range(1200)])


@pytest.fixture(scope="module")
def completed(texts):
    return fiml.impute(texts, m=12, seed=1, model=BY_KIND, **LOGISTIC)


@pytest.mark.parametrize("method", ["posterior", "ml"])
def test_with_the_moderator_missing_given_the_outcome_the_slopes_are_the_truth(method):
    large = moderated(np.random.default_rng(2), 20_000)
    frames = fiml.impute(large, method, m=8, seed=1, model=MODEL)
    fits = [np.linalg.lstsq(np.c_[one.x, one.w, one.x * one.w, [1] * len(one)], one.y)[0] for one in frames]
    np.testing.assert_allclose(np.mean(fits, axis=0), [0.4, 0.4, 0.4, 0], atol=0.027)  # 3 standard errors
    assert frames[0].attrs["fiml_imputation"]["method"] == method and frames[0].where(large.notna()).equals(large)


def test_pool_warns_of_the_terms_that_the_imputation_lacked(data):
    frames = fiml.impute(data, m=4, seed=1, model=MODEL, derived={"both": "w*x"})
    for given in (frames, as_long(frames, "posterior")):
        assert not fiml.pool("y ~ x + w + w:x", given).caveats and not fiml.pool("y ~ x + w + both", given).caveats
        with pytest.warns(fiml.FimlWarning, match="The product 'w:w' took no part"):
            fiml.pool(f"{MODEL} + w:w", given)
    plain = fiml.impute(data, m=4, seed=1)
    for given in (plain, as_long(plain, "posterior")):
        with pytest.warns(fiml.FimlWarning, match=r"'x:w' took no part.*impute\(model=\)"):
            assert errors(fiml.pool(MODEL, given).table(rows="y ~ x:w")) > 3
    assert not fiml.pool("y ~ x + x:x", plain).caveats  # nothing in it was imputed


def test_ml_imputations_average_to_the_fit_and_ask_for_exact_products(data):
    with pytest.warns(fiml.FimlWarning, match='too large. Give products="exact"'):
        ours = fiml.pool(MODEL, fiml.impute(data, "ml", m=100, seed=1, model=MODEL)).table(rows=SLOPES)
    theirs = fiml.fit(MODEL, data, products="exact").table(rows=SLOPES)
    assert (np.abs(ours.estimate - theirs.estimate) < 0.2 * theirs.se).all()


def test_groups_constraints_shifts_and_rows_without_values(data):
    signed = data.assign(arm=np.arange(len(data)) % 2, y=lambda frame: frame.y * (1 - 2 * frame.arm))
    options = {"m": 6, "seed": 1, "model": MODEL, "group": "arm"}
    frames = fiml.impute(signed, **options)
    assert errors(fiml.pool(MODEL, frames, group="arm").table(rows=SLOPES), np.tile([0.4, -0.4], 3)).max() < 3
    shifted = fiml.impute(signed.fillna(-99), shift={"w": 2}, where={"arm": 1}, na_values=-99, **options)
    np.testing.assert_allclose(shifted[0].w - frames[0].w, 2 * (signed.w.isna() & signed.arm), atol=1e-12)
    with pytest.warns(fiml.FimlWarning, match="1 row with no value at all"):
        held = fiml.impute(data.reindex(range(-1, 1500)), m=6, seed=1, model="y ~ a*x + b*w + c*x:w; c == -a; b > 0")
    assert held[0].notna().all(axis=None) and "without the constraint 'b > 0'" in held.notes[1]
    assert fiml.pool(MODEL, held).table(rows="y ~ x:w").estimate.item() < 0.3


def test_an_empty_row_takes_a_complete_predictor_in_its_own_type(data):
    typed = data.assign(x=pd.cut(data.x, [-9, -0.5, 0.5, 9], labels=["low", "mid", "high"])).reindex(range(-1, 1500))
    with pytest.warns(fiml.FimlWarning, match="1 row with no value at all"):
        frames = fiml.impute(typed, m=12, seed=1, model=MODEL)
    assert frames[0].x[1:].equals(typed.x[1:]) and {frame.x[-1] for frame in frames} == {"low", "mid", "high"}
    with pytest.raises(fiml.FimlError, match="'w' holds numbers but for 'refused'"):
        fiml.impute(data.assign(w=data.w.astype(object).mask(data.index == 4, "refused")), model=MODEL)


def test_categories_keep_their_types_and_other_columns_stay(texts, completed):
    for frame in completed:
        assert frame.dtypes.equals(texts.dtypes) and frame.notna().all(axis=None)
        assert frame.mask(texts.isna()).equals(texts)
    assert completed.notes == ["The model imputed 'kind' as multinomial; 'y' as binomial."]


def test_pooled_logistic_fits_follow_rubins_rules_on_the_log_odds(completed):
    pooled, rows = fiml.pool(BY_KIND, completed, **LOGISTIC), ["y ~ x", "y ~ kind[mid]", "y ~ kind[Top]"]
    estimates, variances = [], []
    for frame in completed:
        terms, slopes = np.c_[frame.x, frame.kind == "mid", frame.kind == "Top", [1] * len(frame)], np.zeros(4)
        for _ in range(8):
            chance = 1 / (1 + np.exp(-terms @ slopes))
            cov = np.linalg.inv(terms.T * chance * (1 - chance) @ terms)
            slopes = slopes + cov @ terms.T @ (frame.y.to_numpy(float) - chance)
        estimates.append(slopes[:3])
        variances.append(cov.diagonal()[:3])
    theirs, ours = (
        fiml.pool(estimates=estimates, variances=variances, df_complete=1196).table(),
        pooled.table(rows=rows),
    )
    figures, ends = ["estimate", "se", "fmi", "df", "p_value"], ["estimate", "lower", "upper"]
    np.testing.assert_allclose(ours[figures], theirs[figures], rtol=1e-4)
    assert errors(ours).max() < 3 and not pooled.caveats
    ratios = pooled.table(rows=rows, exponentiate=True)
    np.testing.assert_allclose(ratios[ends], np.exp(theirs[ends]), rtol=1e-4)
    derived = pooled.derive(lambda q: {"ratio": np.exp(q["y~x"])}, scale="log")
    np.testing.assert_allclose(derived[ends], ratios[ends][:1], rtol=1e-3)


def test_pool_warns_of_a_path_that_the_imputation_fixed_at_0(completed):
    record = completed[0].attrs["fiml_imputation"]
    frames = [frame.assign(y=1.0 * frame.y) for frame in completed[:2]]
    frames[0].attrs["fiml_imputation"] = record | {"model": record["model"] | {"links": [["kind", "y"]]}}
    with pytest.warns(fiml.FimlWarning, match="The imputation model lacks 'y ~ x'"):
        fiml.pool(BY_KIND, frames)


def test_separation_leaves_finite_draws_and_a_warning(texts):
    separated = texts[:90].assign(y=lambda frame: (frame.x > 0).astype("boolean").mask(frame.y.isna()))
    with pytest.warns(fiml.FimlWarning, match="separates an outcome"):
        frames = fiml.impute(separated, m=8, seed=1, model=BY_KIND, **LOGISTIC)
    assert np.mean([(frame.y == (frame.x > 0))[separated.y.isna()] for frame in frames]) > 0.8


def test_pool_names_a_slope_that_runs_off_in_one_imputation(completed):
    frames = [completed[0], completed[1].assign(y=completed[1].y | (completed[1].kind == "mid")), completed[2]]
    with pytest.warns(fiml.FimlWarning, match=r"In 1 of 3 imputations the data set no limit to 'y~kind\[mid\]', as"):
        fiml.pool(BY_KIND, frames, **LOGISTIC)


def test_the_commands_impute_from_the_model_and_pool_the_file(texts, tmp_path, capsys):
    texts.to_csv(given := tmp_path / "in.csv")
    flags, long = ["--family", "y=binomial"], str(tmp_path / "long.csv")
    assert main(["impute", str(given), "-m", "3", "--seed", "1", "--model", BY_KIND, *flags, "-o", long]) == 0
    pooled = fiml.pool(BY_KIND, fiml.impute(given, m=3, seed=1, model=BY_KIND, **LOGISTIC), **LOGISTIC)
    assert capsys.readouterr().out == f"{pooled}\n"
    assert main(["pool", BY_KIND, long, *flags, "--exponentiate", "-o", str(tmp_path / "ratios.csv")]) == 0
    assert "odds ratio" in (printed := capsys.readouterr()).out and not printed.err
    np.testing.assert_allclose(pd.read_csv(tmp_path / "ratios.csv").upper, pooled.table(exponentiate=True).upper)


def test_auxiliary_columns_leave_the_models_own_parameters_as_they_are():
    frame = pd.DataFrame(np.random.default_rng(3).normal(size=(30, 8)), columns=[*"abcuvxzt"])
    syntax, settings = describe("f =~ a + b + c; f + u + v ~ x"), Settings(products="exact")

    def free(syntax, settings):
        table = preparation_of(syntax, settings).prepare(frame)[0].table
        return table, {(row.op, *sorted([row.lhs, row.rhs])) for row in table.rows if row.fixed is None}

    table, before = free(syntax, settings)
    _, after = free(*with_auxiliary(syntax, settings, table, [*"abcuvx"], ["z", "t"]))
    added = {("~", *sorted([name, source])) for name, on in (("z", "abcuvx"), ("t", "abcuvxz")) for source in on}
    assert ("~~", "u", "v") in before
    assert after == before | added | {key for name in "zt" for key in (("~~", name, name), ("~1", "", name))}


def test_an_outcome_that_was_imputed_as_normal_is_refused_with_the_cause(data):
    frames = fiml.impute(data.assign(w=data.w.clip(-2.5)), m=2, seed=1)
    with pytest.raises(fiml.FimlError, match="another limit of censoring for 'w'"):
        fiml.pool("w ~ x", frames, family={"w": "censored_below"})
    with pytest.raises(fiml.FimlError, match=r"takes at most 2.*'w' was imputed as normal.*impute\(model=\)"):
        fiml.pool("w ~ x", frames, family={"w": "binomial"})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": None, **LOGISTIC}, "needs model="),
        ({"cluster": "arm"}, "cluster= cannot go with model="),
        ({"matching": "w"}, "matching= cannot go with model="),
        ({"group": "arm", "reference": 0, "waves": "w"}, "reference= cannot go with model="),
        ({"weights": "arm", "method": "ml"}, 'weights= needs method="posterior"'),
        ({"model": "level: 1; y ~ x; level: 2; y ~~ y"}, "without level: blocks"),
        ({"model": "y ~ X"}, "'X' in model= is not a column"),
        ({"model": "y ~ w; w ~ y"}, "form a loop"),
        ({"model": "y ~ sum", "derived": {"sum": "x + w"}}, "cannot be in model="),
        ({"ordered": "y", **LOGISTIC}, "both family= and ordered="),
        ({"group": "x"}, "defines the groups"),
    ],
)
def test_what_is_refused(data, options, message):
    with pytest.raises(fiml.FimlError, match=message):
        fiml.impute(data.assign(arm=data.index % 2), **{"model": MODEL} | options)
