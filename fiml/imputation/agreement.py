"""Where an analysis disagrees with the imputation that its frames record."""

from collections.abc import Collection, Iterator
from typing import Any

from fiml.common.words import listing
from fiml.data.files.formats import open_source
from fiml.data.request import Request
from fiml.fitting.settings import Settings
from fiml.model.syntax import Syntax
from fiml.programs.long_imputations import mark_of

Mark = dict[str, Any]
BY_MODEL = "Give the analysis to fiml.impute(model=) (--model with --products exact), or fit it to the incomplete data."


def disagreements(frame: Any, model: Any, request: Request, settings: Settings) -> Iterator[str]:
    """Yield a warning for each way in which an imputed frame does not suit this analysis."""
    if not (mark := mark_of(frame)):
        return
    columns = open_source(frame).names
    products = model.products if isinstance(model, Syntax) else {}
    # A column that has a product's name is taken for it, unless products are exact.
    multiplied = {
        name: parts for name, parts in products.items() if name not in columns or name not in request.products
    }
    yield from _left_out(mark, request, multiplied)
    if "imputed" not in mark or {*request.columns, *request.variables} & set(mark["imputed"]):
        yield from _about_terms(mark, request, multiplied)
        yield from _about_families(mark, settings)
        yield from _about_paths(mark, model)
    yield from _about_clusters(mark, model, settings)


def _left_out(mark: Mark, request: Request, products: Collection[str]) -> Iterator[str]:
    if "variables" not in mark:
        return
    used = dict.fromkeys(
        part for name in request.variables for part in (request.products[name] if name in products else [name])
    )
    taken = (*mark["variables"], mark.get("group"), mark.get("weights"))
    if outside := [name for name in used if name not in taken]:
        yield (
            f"{listing(outside)} took no part in the imputation, so its relations with imputed variables may be "
            "too weak."
        )
    if request.weights is not None and request.weights not in (*mark["variables"], mark.get("weights")):
        yield (
            f"The weights {request.weights!r} took no part in the imputation, so the imputed values are those of the "
            f"unweighted sample, which biases the weighted estimates. Impute with weights={request.weights!r}."
        )
    if request.group is not None and mark.get("group", request.group) != request.group:
        yield (
            f"The data were not imputed within the groups of {request.group!r}, which pulls the groups' estimates "
            f"together. Impute with group={request.group!r}."
        )


def _about_terms(mark: Mark, request: Request, products: dict[str, tuple[str, ...]]) -> Iterator[str]:
    def is_lost(parts: Collection[str]) -> bool:
        varying = sorted(part for part in parts if part != mark.get("group"))  # each group had its own slopes
        return len(varying) > 1 and varying not in mark.get("model", {}).get("products", [])

    if lost := [name for name, parts in products.items() if is_lost(parts)]:
        yield (
            f"The product {listing(lost)} took no part in the imputation, which shrinks its slope toward 0 and biases "
            f"those of its parts. {BY_MODEL}"
        )
    if (
        mark["method"] == "ml"
        and "model" in mark
        and (taken := [name for name in products if name in request.products])
    ):
        yield (
            f"The product {listing(taken)} is taken as a normal variable, which makes the standard errors from ML "
            'imputations too large. Give products="exact".'
        )
    nonlinear = mark.get("nonlinear", {})
    if lost := [
        name for name in request.variables if name in nonlinear and (not nonlinear[name] or is_lost(nonlinear[name]))
    ]:
        yield (
            f"{listing(lost)} is not linear in its parts, and was worked out only after they were imputed, which can "
            "bias its relations with other variables. Impute it as a column of its own or, for a product, give the "
            "analysis to fiml.impute(model=)."
        )


def _about_families(mark: Mark, settings: Settings) -> Iterator[str]:
    if wrong := [name for name in settings.family if name in mark.get("normal", ())]:
        yield (
            f"{listing(wrong)} was imputed as normal, so its imputed values do not follow its family. Give the "
            "analysis and its family= to fiml.impute(model=)."
        )


def _about_paths(mark: Mark, model: Any) -> Iterator[str]:
    if not (imputing := mark.get("model")) or not isinstance(model, Syntax):
        return

    def is_lacking(pair: list[str]) -> bool:
        is_restricted = {*pair} <= {*imputing["variables"]} and not {*pair} <= {*imputing["predictors"]}
        return is_restricted and pair[0] != pair[1] and pair not in imputing["links"]

    lines = (line for line in model.relations if not line.is_fixed_at_0 and is_lacking(sorted([line.lhs, line.rhs])))
    if lacking := dict.fromkeys(f"{line.lhs} {line.op} {line.rhs}" for line in lines):
        yield (
            f"The imputation model lacks {listing(lacking)}. The imputed values follow that restriction, which can "
            f"bias the estimates. {BY_MODEL}"
        )


def _about_clusters(mark: Mark, model: Any, settings: Settings) -> Iterator[str]:
    if settings.cluster and mark.get("cluster") != settings.cluster:
        yield (
            f"The data were not imputed within the clusters of {settings.cluster!r}, which shrinks the variances "
            f"between them, and the standard errors with them. Impute with cluster={settings.cluster!r}."
        )
    if isinstance(model, Syntax) and model.slopes:
        yield "The imputations have no random slopes, which shrinks those slopes' variances. fiml.fit() does not."
