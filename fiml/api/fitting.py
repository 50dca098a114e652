"""The functions that take a model and data."""

from collections.abc import Iterable, Mapping
from typing import Any

from fiml.api.result import Fit
from fiml.assessment.missingness import Missingness
from fiml.common.errors import as_names, check_options, warn
from fiml.data.frames import numeric_columns, read
from fiml.data.sample import Reading, Request
from fiml.fitting.diagnosis import diagnose, screen
from fiml.fitting.given_estimates import fit_at
from fiml.fitting.prepare import AnyModel, Settings, prepare, read_data
from fiml.fitting.search import Search
from fiml.fitting.unit_variables import Standardized
from fiml.model.defaults import Defaults
from fiml.programs.estimates import read_estimates

Names = str | Iterable[str]


def fit(
    model: AnyModel,
    data: Any,
    *,
    group: str | None = None,
    group_equal: Names = (),
    group_partial: Names = (),
    auxiliary: Names = (),
    std_lv: bool = False,
    growth: bool = False,
    se: str = "observed",
    na_values: Any = (),
    cluster: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> Fit:
    """Fit a model by full-information maximum likelihood, with the defaults of lavaan's `sem`.

    Predictors are modelled too, so a row with a missing predictor is kept.

    Args:
        model: lavaan syntax, the path of a file that holds it, a `Model` or a `MomentModel`.
        data: A pandas, Polars or Dask frame, the path of a data file, or `SummaryStatistics`.
        group: The column that defines groups, which are taken in order of first appearance.
        group_equal: What is equal across groups: `"loadings"`, `"intercepts"`, `"means"`, `"regressions"`,
            `"residuals"`, `"residual.covariances"`, `"lv.variances"` or `"lv.covariances"`.
        group_partial: Parameters that are exempt from that, such as `"visual =~ x2"`.
        auxiliary: Columns outside the model that help to predict missing values, as saturated correlates.
        std_lv: Fix each factor's variance at 1, in place of its first loading.
        growth: Fix the indicators' intercepts at 0, and free the factors' means.
        se: `"observed"`, or `"robust"` for sandwich errors and the scaled chi-square (MLR).
        na_values: Further values that mean missing: one, a list, or a mapping from columns to those.
        cluster: The column that defines clusters, for cluster-robust errors.
        decimal: The decimal mark, for the rare file that does not show it.
        sheet: A workbook's sheet, by name or by position from 0.
    """
    defaults = {"std_lv": std_lv, "growth": growth, "group_equal": group_equal, "group_partial": group_partial}
    reading = {"na_values": na_values, "decimal": decimal, "sheet": sheet}
    settings = settings_from(
        {"group": group, "auxiliary": auxiliary, "se": se, "cluster": cluster} | defaults | reading
    )
    return announced(run(search_for(model, data, settings)))


def settings_from(options: Mapping[str, Any]) -> Settings:
    """From any of the options of `fit`."""
    check_options(options, _DEFAULTS)
    given = _DEFAULTS | dict(options)
    group_equal, group_partial, auxiliary = (
        as_names(given[own]) for own in ("group_equal", "group_partial", "auxiliary")
    )
    defaults = Defaults(bool(given["std_lv"]), bool(given["growth"]), group_equal, group_partial, auxiliary)
    reading = Reading(given["na_values"], given["decimal"])
    return Settings(defaults, reading, given["group"], given["cluster"], given["se"], given["sheet"])


_DEFAULTS: dict[str, Any] = fit.__kwdefaults__ or {}


def search_for(model: AnyModel, data: Any, settings: Settings) -> Search:
    specification, sample = prepare(model, data, settings)
    return Search(specification, Standardized(sample), settings.errors)


def run(search: Search) -> Fit:
    doubtful = screen(search.specification.table, search.data.sample)
    found = search.run()
    return Fit(search, found.solution, diagnose(found, search.data.sample, doubtful))


def announced(result: Fit) -> Fit:
    for caveat in result.caveats:
        warn(caveat)
    return result


def from_estimates(model: AnyModel, data: Any, estimates: Any, **options: Any) -> Fit:
    """A full `Fit` at another program's estimates.

    It warns if they are not at the maximum. Parameters that are absent are named in a warning, and
    estimated with the others held as given.

    Args:
        model: The same model, as `fit` takes it.
        data: The same data.
        estimates: A mapping such as `{"y~x": 0.5}`; lavaan's `parameterEstimates()` or semopy's `inspect()`, as
            a frame or a file; or an Mplus output file, or its text.
        **options: Those of `fit`.
    """
    search = search_for(model, data, settings_from(options))
    return announced(fit_at(search, read_estimates(estimates, search.specification.table)))


def missingness(data: Any, variables: Names | None = None, **options: Any) -> Missingness:
    """The patterns, pairwise coverage and Little's test, for these columns or for all numeric ones.

    Takes `group`, `na_values`, `decimal` and `sheet`, as `fit` does.
    """
    settings, names = settings_from(options), as_names(variables)
    if not names:
        reading = settings.reading
        data = read(data, na_values=reading.na_values, decimal=reading.decimal, sheet=settings.sheet)
        names = [name for name in numeric_columns(data) if name != settings.group]
    sample = read_data(data, Request(names, names, settings.group), settings)
    return Missingness(sample, Standardized(sample).groups)
