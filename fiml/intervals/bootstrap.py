"""Bootstrap and Monte Carlo intervals: quantiles of the estimands over refits, or over draws of the parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from fiml.common.limits import DRAWN_CELLS, check
from fiml.estimands.constraints import ModelConstraints
from fiml.estimands.estimand import values_at
from fiml.information.estimates import AT_BOUND, Estimates
from fiml.information.solution import Solution
from fiml.information.uncertainty import uncertainty_of
from fiml.intervals.admissible_refits import rescue
from fiml.intervals.profile import refuse_robust
from fiml.intervals.records import Limits, Options
from fiml.likelihood.interface import Likelihood
from fiml.likelihood.quasi_newton import Refitted, refit
from fiml.likelihood.resampling import Sampler
from fiml.model.coordinates import Coordinates
from fiml.model.kind import Feature
from fiml.numerics.arrays import Array, outer
from fiml.numerics.batches import Runner, Streams, batch_size_for, resolve_seed

BOOTSTRAP_DRAWS = 1_000
MONTE_CARLO_DRAWS = 20_000
FEWEST_USABLE = 20
TOLERANCE = 1e-8


@dataclass(frozen=True)
class Refits:
    """Refits one problem to a batch of new samples. It is sent to the workers of an executor."""

    coordinates: Coordinates
    point: Array  # (1, coordinates)
    cov: Array
    sampler: Sampler
    seed: int
    with_scores: bool = False

    @classmethod
    def of(cls, solution: Solution, sampler: Sampler, seed: int, with_scores: bool = False) -> Self:
        return cls(solution.coordinates, solution.point, solution.nearby_cov, sampler, seed, with_scores)

    def refit(self, batch: range) -> tuple[Likelihood, Refitted]:
        likelihood, start = self.sampler(Streams.seeded(self.seed, batch)), np.repeat(self.point, len(batch), axis=0)
        found = refit(likelihood, start, self.cov, ModelConstraints(self.coordinates), TOLERANCE, 80, cold=True)
        rescue(found, self.coordinates, likelihood, start, TOLERANCE)
        return likelihood, found

    def __call__(self, batch: range) -> tuple[Array, Array]:
        """Each refit's point, NaN if it failed; and if asked, each sample's score at the original estimates."""
        likelihood, found = self.refit(batch)
        if not self.with_scores:
            return found.point, found.point[:, :0]
        return found.point, likelihood.evaluate(np.repeat(self.point, len(batch), axis=0)).gradient


def bootstrap_limits(solution: Solution, estimates: Estimates, options: Options) -> Limits:
    if options.resample == "parametric":
        solution.kind.require(Feature.PARAMETRIC_BOOTSTRAP)
        refuse_robust(solution, "The parametric bootstrap")
    limits, draws = Limits.missing(estimates), options.draws or BOOTSTRAP_DRAWS
    for problem, seed in _seeded_problems(solution, options):
        one = solution.take(np.array([problem]))
        of_kind = uncertainty_of(one)
        sampler = of_kind.sampler() if options.resample == "parametric" else of_kind.resampler()
        refits = Refits.of(one, sampler, seed, options.bca)
        size = batch_size_for(max(one.cells, sampler.cells), most=100 if options.executor else 1024)
        parts = Runner(options.executor, options.progress).run(refits, draws, size, "Bootstrap")
        points, scores = (np.concatenate(pieces) for pieces in zip(*parts, strict=True))
        usable = np.isfinite(points).all(axis=1)
        linear = scores @ one.observed_cov[0] @ estimates.gradient[problem].T if options.bca else None
        values = values_at(estimates.estimands, one.coordinates, points[usable])
        _quantiles(limits, estimates, problem, values, options.level, linear)
        failed = draws - int(usable.sum())
        limits.details.update(seed=seed, draws=draws, failed=failed, resample=options.resample, bca=options.bca)
        if failed:
            limits.caveats.append(f"{failed:,} of {draws:,} bootstrap refits did not converge, and were left out.")
        if separated := int(of_kind.seem_separated(points[usable]).sum()):
            limits.caveats.append(
                f"In {separated:,} of {draws:,} bootstrap samples the predictors seem to separate an outcome's values. "
                "Their slopes are infinite, so a very large limit is only where the search stopped. Use the profile."
            )
    return limits


def monte_carlo_limits(solution: Solution, estimates: Estimates, options: Options) -> Limits:
    limits, draws = Limits.missing(estimates), options.draws or MONTE_CARLO_DRAWS
    check(draws * solution.point.shape[1], DRAWN_CELLS, "Monte Carlo draws times parameters")
    for problem, seed in _seeded_problems(solution, options):
        cov, scale = solution.cov[problem], solution.freedom.scale[problem]
        if np.isfinite(cov).all():
            values, vectors = np.linalg.eigh(cov * outer(scale, scale))
            root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T / scale
            points = solution.point[problem] + np.random.default_rng(seed).standard_normal((draws, len(cov))) @ root
            drawn = values_at(estimates.estimands, solution.coordinates, points)
            _quantiles(limits, estimates, problem, drawn, options.level, None)
        limits.details.update(seed=seed, draws=draws)
    at_bound = estimates.note == AT_BOUND
    limits.lower[at_bound] = limits.upper[at_bound] = limits.p_value[at_bound] = np.nan
    return limits


def _seeded_problems(solution: Solution, options: Options) -> Sequence[tuple[int, int]]:
    seed_of = options.seed_of or (lambda _: resolve_seed(options.seed))
    return [(problem, seed_of(problem)) for problem in np.flatnonzero(solution.maximum.converged).tolist()]


def _quantiles(
    limits: Limits, estimates: Estimates, problem: int, values: Array, level: float, linear: Array | None
) -> None:
    """Percentile limits or, given each sample's linear term, BCa limits (Efron 1987). p-values invert them."""
    quantile = special.ndtri((1 + level) / 2) * np.array([-1, 1])
    for place in np.flatnonzero((estimates.se[problem] > 0) | (estimates.note[problem] == AT_BOUND)).tolist():
        draws, where = values[np.isfinite(values[:, place]), place], (problem, place)
        if len(draws) < max(FEWEST_USABLE, len(values) / 2):
            limits.lower[where] = limits.upper[where] = np.nan
            limits.note[where] = "too few usable draws"
            continue
        bias = acceleration = 0.0
        if linear is not None and estimates.se[where] > 0:
            centred = linear[:, place] - linear[:, place].mean()
            bias = _probit_rank(draws, estimates.estimate[where])
            acceleration = (centred**3).mean() / (centred**2).mean() ** 1.5 / 6
        shifted = bias + quantile
        shares = special.ndtr(bias + shifted / np.maximum(1 - acceleration * shifted, 1e-9))
        limits.lower[where], limits.upper[where] = np.quantile(draws, shares, method="weibull")
        null = _probit_rank(draws, estimates.estimands[place].null) - bias
        tail = special.ndtr(-abs(null / max(1 + acceleration * null, 1e-9) - bias))
        limits.p_value[where] = max(2 * tail, 1 / (len(draws) + 1))  # the draws can show nothing smaller
        if estimates.estimands[place].scale == "share":  # no draw can fall below 0, whatever the truth
            limits.p_value[where] = np.nan
        notes = [f"not defined in {len(values) - len(draws):,} draws"] if len(draws) < len(values) else []
        if min(shares[0], 1 - shares[1]) < 1 / (len(draws) + 1):
            notes.append("a limit is the most extreme draw")
        limits.note[where] = "; ".join(notes)


def _probit_rank(draws: Array, value: float) -> float:
    return float(special.ndtri(((draws < value).sum() + (draws == value).sum() / 2 + 0.5) / (len(draws) + 1)))
