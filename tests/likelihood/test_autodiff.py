"""`derivatives="autodiff"` beside the closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest

import fiml
from fiml.cli import main
from fiml.likelihood.normal.closed_forms import ClosedForms
from fiml.model.path_moments import PathMoments
from tests.support import INTERVALS, MEDIATION, assert_same, quietly, reference_fit, stored

FITS = stored("lavaan_fits")


@pytest.mark.parametrize("name", FITS)
def test_every_reference_model_has_the_same_figures(name):
    closed, automatic = (reference_fit(FITS[name], derivatives=way) for way in ("auto", "autodiff"))
    assert automatic.loglik == pytest.approx(closed.loglik, abs=1e-8)
    for standardized in (False, True):
        assert_same(*(fit.table(standardized=standardized) for fit in (automatic, closed)), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("interval", INTERVALS)
def test_every_interval_is_the_same_and_uses_no_closed_form(nhanes, interval, monkeypatch):
    def tables(derivatives):
        fit, options = fiml.fit(MEDIATION, nhanes, derivatives=derivatives), {"seed": 1, "draws": 30}
        return [quietly(method, interval=interval, **options) for method in (fit.table, fit.effects, fit.r_squared)]

    closed = tables("auto")
    monkeypatch.delattr(ClosedForms, "terms")
    monkeypatch.delattr(PathMoments, "_sides")
    for pair in zip(tables("autodiff"), closed, strict=True):
        assert_same(*pair, rtol=1e-4, atol=1e-6)


def test_the_rest_of_a_fit_is_the_same(nhanes):
    model = "bmi ~ age; chl ~ bmi"
    closed, automatic = (fiml.fit(model, nhanes, se="robust", derivatives=way) for way in ("auto", "autodiff"))
    for method in ("row_loglik", "row_scores", "measures", "predict_missing"):
        np.testing.assert_allclose(getattr(automatic, method)(), getattr(closed, method)(), rtol=1e-6, atol=1e-8)
    assert automatic.report() == closed.report()


def test_the_other_functions_take_the_option(nhanes, capsys, monkeypatch):
    def moments(p):
        return p["mean"], jnp.diag(jnp.exp(p["log_variance"]))

    start = {"mean": np.array([25.0, 190]), "log_variance": np.array([3.0, 7])}
    imputations, params = fiml.impute(nhanes, m=3, seed=1), fiml.fit(MEDIATION, nhanes).params

    def tables(way):
        yield fiml.pool(MEDIATION, imputations, derivatives=way).table()
        yield fiml.from_estimates(MEDIATION, nhanes, params, derivatives=way).table()
        yield fiml.fit(fiml.MomentModel(["bmi", "chl"], moments, start), nhanes, derivatives=way).table()

    def study(way):
        design = {"missing": fiml.MCAR(0.2), "replications": 5, "seed": 1, "derivatives": way}
        return fiml.simulate("m ~ 0.5*x; y ~ 0.4*m + 0.1*x", 30, **design)[["bias", "length"]]

    closed, simulated = list(tables("auto")), study("auto")
    monkeypatch.delattr(ClosedForms, "information")
    for pair in zip(tables("autodiff"), closed, strict=True):
        assert_same(*pair, rtol=1e-5)
    np.testing.assert_allclose(study("autodiff"), simulated, atol=1e-6)
    assert main(["fit", MEDIATION, "nhanes", "--derivatives", "autodiff"]) == 0
    assert "-16.729" in capsys.readouterr().out
    with pytest.raises(fiml.FimlError, match="'auto' and 'autodiff'"):
        fiml.fit(MEDIATION, nhanes, derivatives="numeric")
