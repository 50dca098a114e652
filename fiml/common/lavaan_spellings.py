"""What to write here for each of lavaan's arguments, and for other programs'. docs/lavaan.md has lavaan's map."""

from collections.abc import Collection, Mapping
from typing import Any

from fiml.common.errors import FimlError

_ROBUST, _SATORRA = 'se="robust"', 'se="satorra_bentler", with missing="listwise" if values are missing'
_BOOTSTRAP = 'fit.table("bootstrap", draws=...), and fit.measures(bootstrap=...) for the test of fit'
_NOT_HERE = "fiml does not have it"
_OTHER_ESTIMATORS = ("gls", "wls", "wlsm", "wlsmvs", "uls", "ulsm", "ulsmv", "pml", "mlf", "mlmv", "mlmvs", "dls")
# For these arguments the answer depends on the value. The key "" gives the answer for any other value.
_BY_VALUE = {
    "estimator": {
        "mlr": f"write {_ROBUST}",
        "mlm": f"write {_SATORRA}",
        "dwls": 'write estimator="wlsmv", which has the same estimates and robust errors',
        "mml": 'write estimator="ml", with ordered=',
        **dict.fromkeys(_OTHER_ESTIMATORS, f'fiml has ML, MLR as {_ROBUST}, MLM as {_SATORRA}, and estimator="wlsmv"'),
    },
    "se": {
        "standard": 'leave it out, or write se="expected" for what lavaan does on complete data',
        "none": "leave it out",
        "robust.huber.white": f"write {_ROBUST}",
        "robust.mlr": f"write {_ROBUST}",
        "robust.sem": f"write {_SATORRA}",
        "robust.mlm": f"write {_SATORRA}",
        "robust.cluster": "write cluster=",
        "bootstrap": f"call {_BOOTSTRAP}",
        "boot": f"call {_BOOTSTRAP}",
    },
    "test": {
        "satorra.bentler": f"write {_SATORRA}",
        "yuan.bentler": f"write {_ROBUST}",
        "yuan.bentler.mplus": f"write {_ROBUST}",
        "": "fit.measures() has the tests, and fit.measures(bootstrap=...) a bootstrapped one",
    },
    "information": {"expected": 'write se="expected"', "": 'the information is the observed one, unless se="expected"'},
    "fixed.x": {
        "false": "leave it out",
        "": "predictors are always modelled; with complete predictors the slopes and their errors are the same",
    },
}
_ANSWERS = {
    **{name: f"write {name.replace('.', '_')}=" for name in ("std.lv", "group.equal", "group.partial")},
    **{
        f"auto.{name}": f'name "{name}" in auto=[...]'
        for name in ("var", "fix.first", "fix.single", "cov.lv.x", "cov.y")
    },
    **{name: f'name "{name}" in auto=[...]' for name in ("int.ov.free", "int.lv.free")},
    **dict.fromkeys(
        ("sample.cov", "sample.mean", "sample.nobs", "sample.cov.rescale"),
        "give fiml.SummaryStatistics(cov, n, means) as the data",
    ),
    **dict.fromkeys(
        ("orthogonal.x", "orthogonal.y"), "write orthogonal=True for all factors, or fix single covariances with 0*"
    ),
    **dict.fromkeys(("auto.th", "auto.delta"), "leave it out, since ordered= always adds thresholds and scales"),
    **dict.fromkeys(("zero.add", "zero.keep.margins"), "leave it out, since WLSMV has lavaan's default"),
    "link": "use ordered= for a probit link, or family= for a logit",
    **dict.fromkeys(
        ("mimic", "likelihood", "conditional.x", "group.w.free", "rotation", "do.fit", "representation", "ridge"),
        _NOT_HERE,
    ),
    **dict.fromkeys(("control", "optim.method", "verbose", "warn", "h1", "baseline", "check.gradient"), "leave it out"),
    "sampling.weights": "write weights=",
    "aux": "write auxiliary=",
    "meanstructure": "leave it out, since means are always modelled",
    "bootstrap": f"call {_BOOTSTRAP}",
    "constraints": "put them in the model, as lines such as a == b",
    "start": "write start(0.5)* in the model",
    "bounds": "write lower(0)* in the model",
    "effect.coding": "free the first loading with NA*, and add a line such as a + b + c == 3",
    "std.ov": "standardize the columns first, or call fit.table(standardized=True)",
    "group.label": "groups come in order of first appearance, so sort or filter the rows",
    "model.type": "write growth=True for a growth model, and auto=() for bare lavaan()",
}


# Answers to the options of Mplus, lme4, nlme, survey, glm, mice, semopy and statsmodels.
_OTHER_PROGRAMS = {
    "reml": 'estimates are by maximum likelihood, and interval="rstar" corrects the limits for a small sample',
    **dict.fromkeys(
        ("strata", "stratification", "fpc"),
        "strata and finite populations are not allowed for. weights= and cluster= are, and ignoring strata is "
        "usually conservative",
    ),
    **dict.fromkeys(("id", "ids", "psu", "clusters"), "name the column of clusters in cluster="),
    "groups": "write group= for a model in each of a few groups, or cluster= for rows that are nested in clusters",
    **dict.fromkeys(("grouping", "by"), "write group="),
    **dict.fromkeys(("weight", "pweights", "probs"), "write weights="),
    **dict.fromkeys(
        ("random", "re.formula", "within", "between"),
        "write level: blocks in the model, with cluster=, and rv() for a random slope",
    ),
    "categorical": "name binary and ordinal outcomes in ordered= for a probit link, or in family= for a logit",
    **dict.fromkeys(("na.action", "listwise"), 'incomplete rows are kept, unless you write missing="listwise"'),
    **dict.fromkeys(("na.strings", "missing.values"), "write na_values="),
    **dict.fromkeys(("subset", "useobservations"), "filter the rows before you pass the data"),
    "usevariables": "leave it out, since only the columns that the model names are read",
    **dict.fromkeys(("robust", "cov.type", "vce"), f"write {_ROBUST}, or cluster="),
    "obj": "leave it out, since the objective is the full-information likelihood",
    **dict.fromkeys(("maxit", "maxiter", "solver", "iterations"), "leave it out, since iterations end by themselves"),
    **dict.fromkeys(("sep", "delimiter", "encoding", "skiprows", "header"), "leave it out, since the reader finds it"),
    **dict.fromkeys(("sheet.name", "dec"), "the options for reading are na_values=, decimal=, sheet= and names="),
    "standardized": "call fit.table(standardized=True)",
    **dict.fromkeys(("ci", "conf.int", "conf.level", "alpha"), "call fit.table(level=0.95)"),
}


def answer_lavaan(options: Mapping[str, Any], known: Collection[str]) -> None:
    """Raise an error that says what to write instead of an option from lavaan or another program.

    Underscores and hyphens may stand for the dots in its name.
    """
    for name, value in options.items():
        dotted = name.replace("_", ".").replace("-", ".")
        by_value = _BY_VALUE.get(dotted, {})
        answer = by_value.get(str(value).lower())
        if name not in known:
            answer = answer or by_value.get("") or _ANSWERS.get(dotted)
        if answer:
            raise FimlError(f"{name}={value!r:.60} is lavaan's spelling. Here, {answer}.")
        if name not in known and (answer := _OTHER_PROGRAMS.get(dotted.lower())):
            raise FimlError(f"{name}= is another program's option. Here, {answer}.")
