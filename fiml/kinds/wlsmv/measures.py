"""WLSMV's test of fit and indices, under lavaan's names."""

from functools import cached_property

import numpy as np

from fiml.assessment.indices import Figures, chi_square_p, incremental, rmsea_figures, suffixed
from fiml.kinds.ordinal.measures import OrdinalMeasures
from fiml.kinds.wlsmv.shifted_test import Shifted, ShiftedTests


class LeastSquaresMeasures(OrdinalMeasures):
    def tests_in_a_study(self, robust: bool) -> dict[str, str]:
        return {"pvalue.scaled": "the scaled chi-square"} if self.df > 0 else {}

    @property
    def families(self) -> tuple[str, ...]:
        return "likelihood", "standard", "scaled"

    @cached_property
    def tests(self) -> ShiftedTests:
        return ShiftedTests(self.solution)

    @cached_property
    def df(self) -> int:
        known = sum(np.count_nonzero(weights[0]) for weights in self.tests.criterion.weights)
        return int(known - self.solution.free_parameters[0])

    @cached_property
    def likelihood(self) -> Figures:
        return {"npar": int(self.solution.free_parameters[0]), "ntotal": self._n, "df": self.df}

    @cached_property
    def _model_and_baseline(self) -> tuple[Shifted, Shifted]:
        model = self.tests.of_fit(self.df) if self.converged else Shifted(np.nan, self.df, np.nan, np.nan)
        return model, self.tests.of_baseline()

    def _indices(self, chisq: float, base: float) -> Figures:
        groups, base_df = len(self.solution.table.blocks), self._model_and_baseline[1].df
        of_baseline = incremental(chisq - self.df, self.df, base - base_df, base_df)
        rmsea = rmsea_figures(chisq, self.df, self._n / groups - 1)
        return {"chisq": chisq, "baseline.chisq": base, "baseline.df": base_df, **of_baseline, **rmsea}

    @cached_property
    def standard(self) -> Figures:
        """The unscaled indices. The plain chi-square has no known distribution, and so no p-value or limits."""
        model, baseline = self._model_and_baseline
        figures = self._indices(model.plain, baseline.plain)
        kept = {name: value for name, value in figures.items() if not name.startswith("rmsea.")}
        return kept | {"srmr": self._srmr() if self.converged else np.nan}

    @cached_property
    def scaled(self) -> Figures:
        model, baseline = self._model_and_baseline
        test = {"df": self.df, "pvalue": chi_square_p(model.chisq, self.df)}
        figures = suffixed(test | self._indices(model.chisq, baseline.chisq), ".scaled")
        return figures | {"chisq.scaling.factor": model.factor, "chisq.shift.parameter": model.shift}

    def _srmr(self) -> float:
        """The SRMR. As in lavaan, the number of predictors is added to the divisor."""
        criterion, by_group = self.tests.criterion, []
        for group, layout in enumerate(criterion.layouts):
            residuals, sample = self.tests.here.residuals[group][0], criterion.targets[group][0]
            ends = np.array([margin.stop - 1 for margin in layout.margins[len(layout.counts) :]], int)
            sd, first = np.sqrt([*[1] * len(layout.counts), *sample[ends]]), layout.margins[-1].stop
            seen = criterion.weights[group][0, first:] > 0
            pairs = (residuals[first:] / [sd[j] * sd[k] for j, k in layout.pairs])[seen]
            squares = pairs @ pairs + ((residuals[ends] / sample[ends]) ** 2).sum()
            by_group.append(np.sqrt(squares / (len(pairs) + len(sd) + len(layout.predictors))))
        return float(by_group @ self.solution.group_sizes[0] / self._n)
