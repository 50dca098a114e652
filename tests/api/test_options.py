"""Options that are idle, absurd, of an unexpected type, or another program's."""

import numpy as np
import pytest

import fiml
from tests.support import assert_same, normal_frame

DATA = normal_frame("xy", 40, seed=1, missing=0.1)
FIT = fiml.fit("y ~ b*x", DATA)
POPULATION = {"population": "y ~ 0.3*x", "n": 30, "replications": 4, "seed": 1}


@pytest.mark.parametrize(
    "options",
    [
        {"bca": True},
        {"draws": 50},
        {"resample": "parametric"},
        {"interval": "montecarlo", "bca": True},
        {"interval": "profile", "df_complete": 5},
        {"interval": "z", "df_rule": "effective_n"},
    ],
)
def test_an_option_of_another_interval_draws_a_warning_wherever_it_is_given(options):
    name, interval = list(options)[-1], options.get("interval", "t")
    idle = {name: options[name]}
    calls = [
        lambda: FIT.table(**options),
        lambda: FIT.effects(**options),
        lambda: FIT.report(**options),
        lambda: fiml.plot.forest(FIT, interval, **idle),
        lambda: fiml.simulate(**POPULATION, methods=interval, **idle),
    ]
    for call in calls:
        with pytest.warns(fiml.FimlWarning, match=f"{name}= has no effect on '{interval}' limits"):
            call()


def test_an_option_that_one_of_several_methods_uses_is_taken_quietly():
    figure = fiml.plot.forest(FIT, ["t", "montecarlo"], draws=50, seed=1)
    study = fiml.simulate(**POPULATION, methods=["t", "montecarlo"], draws=50)
    assert figure.axes and set(study.method) == {"t", "montecarlo"}


@pytest.mark.parametrize("options", [{"m": 5}, {"prior_df": 0}, {"variances": "v"}])
def test_idle_options_of_a_simulation(options):
    with pytest.warns(fiml.FimlWarning, match=f"{next(iter(options))}= had no effect"):
        fiml.simulate(**POPULATION, **options)


def test_a_prior_does_nothing_for_ml_imputation():
    with pytest.warns(fiml.FimlWarning, match="prior_df= had no effect"):
        fiml.impute(DATA, "ml", m=2, prior_df=0)


@pytest.mark.parametrize(
    "call",
    [
        lambda: fiml.impute(DATA, m=10**12),
        lambda: fiml.impute(normal_frame("xy", 10_000, 1), m=10**6),
        lambda: FIT.table("bootstrap", draws=10**12),
        lambda: FIT.table("montecarlo", draws=10**12),
        lambda: FIT.measures(bootstrap=10**12),
        lambda: FIT.check_coverage(replications=10**12),
        lambda: fiml.simulate("y ~ 0.3*x", 10**12),
        lambda: fiml.simulate("y ~ 0.3*x", 30, methods="mi_posterior", m=10**12),
    ],
)
def test_an_absurd_count_meets_a_stated_limit(call):
    with pytest.raises(fiml.FimlError, match="the limit is"):
        call()


def test_numpy_flags_are_flags_and_text_is_not():
    items, model = normal_frame("abc", 80, seed=2) > 0, "f =~ a + b + c"
    tables = (fiml.fit(model, items, ordered=flag, estimator="wlsmv").table() for flag in (np.True_, True))
    assert_same(*tables)
    for call in (lambda: fiml.fit(model, items, std_lv="FALSE"), lambda: FIT.table(standardized="no")):
        with pytest.raises(fiml.FimlError, match="must be True or False"):
            call()
    for call in (lambda: fiml.impute(DATA, ordered=np.True_), lambda: fiml.fit("y ~ x", DATA, auxiliary=3)):
        with pytest.raises(fiml.FimlError, match="names"):
            call()


@pytest.mark.parametrize(
    ("options", "answer"),
    [
        ({"REML": True}, "rstar"),
        ({"strata": "s"}, "weights= and cluster="),
        ({"re_formula": "~x"}, "level: blocks"),
        ({"cov_type": "HC0"}, 'se="robust"'),
        ({"design": 1}, "The choices are"),
    ],
)
def test_another_programs_option_is_answered_and_not_guessed_at(options, answer):
    with pytest.raises(fiml.FimlError, match=answer):
        fiml.fit("y ~ x", DATA, **options)


@pytest.mark.parametrize(
    ("model", "answer"),
    [("y ~ x + (1 | c)", "cluster="), ("y ~ x + (x || c)", "rv"), ("y ON x;", "write ~"), ("f BY x y;", "write =~")],
)
def test_another_programs_notation_is_answered(model, answer):
    with pytest.raises(fiml.FimlError, match=answer):
        fiml.fit(model, DATA)
