"""What a report says of clusters and levels."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from fiml.common.words import counted, listing, percent
from fiml.fitting.fitted import Fitted
from fiml.intervals.records import Options
from fiml.kinds.two_level.intraclass import intraclass_correlations
from fiml.report.numbers import rmsea_phrase, test_phrase
from fiml.report.words import Words

MOST_SHOWN = 12


class LevelWords(Words):
    title_suffix = ", two levels"
    assumption = "missing at random, and the variables multivariate normal"
    untested = "with random slopes"

    def about_data(self, level: float) -> Iterator[tuple[str, str]]:
        fit = self.fit
        for name, sizes in cluster_sizes(fit).items():
            yield "Clusters", f"{_sizes_phrase(sizes)}{f', in {name}' if name else ''}"
        if paths := dict.fromkeys(f"{row.slope} of {row.lhs} on {row.rhs}" for row in fit.solution.table.random_paths):
            yield "Slopes", f"random: {'; '.join(paths)}"
        if (table := intraclass_table(fit, level)) is not None:
            parts = [
                f"{row.lhs}{f' in {row.group}' if row.group else ''} {row.estimate:.3f}"
                + (f" [{row.lower:.3f}, {row.upper:.3f}]" if row.se > 0 else "")
                for row in table[:MOST_SHOWN].itertuples()
            ]
            more = "; icc() has the others" if len(table) > MOST_SHOWN else ""
            kind = "; unconditional" if table["note"].str.contains("unconditional").any() else ""
            yield "ICC", f"{', '.join(parts)}{kind}; with {percent(level)} t limits{more}"

    def tests(self, figures: dict[str, float], criteria: str) -> Iterator[str]:
        fit = self.fit
        if fit.measures.failure:
            yield f"measures are missing, because {fit.measures.failure}; {criteria}"
            return
        suffix = ".scaled" if figures.get("chisq.scaled", np.nan) >= 0 else ""
        yield f"likelihood-ratio {'scaled ' if suffix else ''}chi-square {test_phrase(figures, suffix)}; {criteria}"
        srmr = (
            f"{figures[name]:.3f}" if figures[name] >= 0 else "not defined" for name in ("srmr_within", "srmr_between")
        )
        indices = f"CFI {figures['cfi' + suffix]:.3f}, TLI {figures['tli' + suffix]:.3f}"
        yield f"{indices}, RMSEA {rmsea_phrase(figures, suffix)}; SRMR within {next(srmr)}, between {next(srmr)}"
        if not suffix and (reason := fit.measures.scaling_failure):
            yield f"those are not scaled, because {reason}"
        for sentence in filter(None, (fit.measures.caution, fit.measures.remark)):
            yield sentence[0].lower() + sentence[1:].removesuffix(".")

    def sentences(self) -> Iterator[str]:
        fit = self.fit
        table, count = fit.solution.table, sum(map(len, fit.cluster_sizes))
        yield f"The model had two levels, with rows nested in {counted(count, 'cluster')} and normal cluster effects."
        if split := list(dict.fromkeys(estimand.lhs for estimand in intraclass_correlations(table))):
            yield f"Variables at both levels ({listing(split, 60)}) had latent parts within and between clusters."
        if predictors := list(dict.fromkeys(row.rhs for row in table.random_paths)):
            yield f"Slopes on {listing(predictors)} varied between clusters."

    def for_json(self, level: float) -> dict[str, Any]:
        fit = self.fit
        intraclass = intraclass_table(fit, level)
        slopes = dict.fromkeys((row.slope, row.lhs, row.rhs) for row in fit.solution.table.random_paths)
        return {
            "clusters": [{"group": name, **sizes} for name, sizes in cluster_sizes(fit).items()],
            "random_slopes": [dict(zip(("name", "lhs", "rhs"), slope, strict=True)) for slope in slopes],
            "icc": [] if intraclass is None else intraclass.to_dict("records"),
        }


def cluster_sizes(fit: Fitted) -> dict[str, dict[str, Any]]:
    """For each group, the number of clusters and their smallest, median and largest size."""
    return {
        name: {
            "count": len(sizes),
            "smallest": int(sizes.min()),
            "median": float(np.median(sizes)),
            "largest": int(sizes.max()),
        }
        for name, sizes in zip(fit.sample.groups, fit.cluster_sizes, strict=True)
    }


def intraclass_table(fit: Fitted, level: float) -> pd.DataFrame | None:
    estimands = intraclass_correlations(fit.solution.table)
    return fit.infer(estimands, Options(level=level)) if estimands and fit.converged else None


def _sizes_phrase(sizes: dict[str, Any]) -> str:
    if sizes["smallest"] == sizes["largest"]:
        return f"{sizes['count']:,}, of {counted(sizes['largest'], 'row')} each"
    return f"{sizes['count']:,}, of {sizes['smallest']:,} to {sizes['largest']:,} rows (median {sizes['median']:,g})"
