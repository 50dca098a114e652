"""The measures that a user asked for, with the reason for any that are missing."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from fiml.assessment.measures import Measures
from fiml.common import limits
from fiml.common.annotated import annotated
from fiml.common.errors import FimlError, check_count, warn
from fiml.common.progress import working
from fiml.common.words import suggestion
from fiml.numerics.batches import Runner, resolve_seed


def measure_series(
    measures: Measures, wanted: Sequence[str], draws: int = 0, seed: int | None = None, runner: Runner | None = None
) -> tuple[pd.Series, str]:
    """The wanted measures, or all if none is named, and a caveat about the fit if they reveal one."""
    check_count("bootstrap", draws, least=0, most=limits.REPEATS)
    figures, details, caveat = dict[str, float](), dict[str, Any](), ""
    runner = runner or Runner()
    if draws:
        from fiml.assessment.bootstrap_test import bootstrap_test

        details["seed"] = resolve_seed(seed)
        figures |= bootstrap_test(measures, draws, details["seed"], runner)
    by_score = {name for name in wanted if name.endswith(".score")}
    for family in measures.families:
        needed = by_score if family == "score" else set(wanted) - by_score
        if not wanted or not figures.keys() >= needed:
            with working("Tests of fit", runner.progress is not False):
                figures |= getattr(measures, family)
    if unknown := [name for name in wanted if name not in figures]:
        raise FimlError(f"{unknown[0]!r} is not a measure of this fit. {suggestion(unknown[0], figures)}")
    series = pd.Series({name: figures[name] for name in wanted or figures}, dtype=float)
    lacking, others = series.isna(), ~series.index.str.endswith(".score")
    if (lacking[others].any() or not measures.converged) and lacking.any() and measures.failure:
        details["reason"], caveat = measures.failure, f"Fit measures are missing, because {measures.failure}."
    elif lacking[series.index.str.endswith(".scaled")].any() and measures.scaling_failure:
        details["reason"] = measures.scaling_failure
        caveat = f"The scaled measures are missing, because {measures.scaling_failure}."
    elif lacking.any() and (reason := measures.why_missing(list(series.index[lacking]))):
        details["reason"] = reason
    if figures.get("bootstrap.failed", 0) > 0:
        warn(f"{figures['bootstrap.failed']:.0f} of {draws:,} bootstrap refits failed, and were left out.")
    series.attrs = details
    tested = series.index.str.contains(r"^(?:pvalue|rmsea\.ci|rmsea\.pvalue)(?!.*(?:score|bootstrap))") & ~lacking
    remark = measures.remark if series.index.str.contains(r"^(?:chisq|pvalue|cfi|tli|rmsea)").any() else ""
    return annotated(series, measures.caution if tested.any() else "", remark), caveat
