"""Running sums over replications, and the performance measures that they give (Morris, White and Crowther 2019)."""

import numpy as np

from fiml.numerics.arrays import Array
from fiml.simulation.methods import Results

KEPT_LENGTHS = 100_000  # the median length is that of this many first replications, so that memory is bounded


class Tally:
    def __init__(self, truth: Array, null: Array | float = 0.0) -> None:
        self._truth, self._null, self._replications, self._inadmissible = truth, null, 0, 0
        self._errors = np.zeros((5, len(truth)))  # sums of their powers, from the 0th
        self._lengths = np.zeros((3, len(truth)))
        self._covered, self._rejected, self._infinite, self.runs_off = np.zeros((4, len(truth)), int)
        self._kept: list[Array] = []

    @np.errstate(all="ignore")
    def add(self, results: Results) -> None:
        lengths = results.upper - results.lower
        self._errors += _power_sums(np.where(results.runs_off, np.nan, results.estimate - self._truth), 5)
        self.runs_off += results.runs_off.sum(axis=0)
        self._lengths += _power_sums(lengths, 3)
        lower, upper = (np.where(np.isnan(lengths), np.nan, limit) for limit in (results.lower, results.upper))
        self._covered += ((lower <= self._truth) & (self._truth <= upper)).sum(axis=0)
        self._rejected += ((lower > self._null) | (upper < self._null)).sum(axis=0)
        self._infinite += np.isinf(lengths).sum(axis=0)
        if self._replications < KEPT_LENGTHS:
            self._kept.append(lengths[: KEPT_LENGTHS - self._replications])
        self._replications += len(lengths)
        self._inadmissible += int(results.inadmissible.sum())

    @np.errstate(all="ignore")
    def summary(self) -> dict[str, Array]:
        fits, intervals = self._errors[0], self._lengths[0]
        bias, second, third, fourth = self._errors[1:] / fits
        variance = np.maximum(second - bias**2, 0)
        central_fourth = fourth - 4 * bias * third + 6 * bias**2 * second - 3 * bias**4
        sd, rmse = np.sqrt(variance * fits / (fits - 1)), np.sqrt(second)
        coverage, power = self._covered / intervals, self._rejected / intervals
        length, squared_length = self._lengths[1:] / intervals
        lengths = [column[~np.isnan(column)] for column in np.concatenate(self._kept).T]
        return {
            "true": self._truth,
            "mean": self._truth + bias,
            "bias": bias,
            "bias_mcse": sd / np.sqrt(fits),
            "sd": sd,
            "sd_mcse": np.sqrt(np.maximum(central_fourth - variance**2, 0) / fits) / (2 * sd),
            "rmse": rmse,
            "rmse_mcse": np.sqrt(np.maximum(fourth - second**2, 0) / fits) / (2 * rmse),
            "coverage": coverage,
            "coverage_mcse": np.sqrt(coverage * (1 - coverage) / intervals),
            "length": length,
            "length_mcse": np.sqrt(np.maximum(squared_length - length**2, 0) / (intervals - 1)),
            "median_length": np.array([np.median(column) if len(column) else np.nan for column in lengths]),
            "power": power,
            "power_mcse": np.sqrt(power * (1 - power) / intervals),
            "replications": np.full(len(fits), self._replications),
            "failed": self._replications - self.runs_off - fits.astype(int),
            "inadmissible": np.full(len(fits), self._inadmissible),
            "no_interval": (fits + self.runs_off - intervals).astype(int),
            "infinite": self._infinite,
        }


def _power_sums(values: Array, count: int) -> Array:
    term, sums = (~np.isnan(values)).astype(float), []
    values = np.where(np.isnan(values), 0, values)
    for _ in range(count):
        sums.append(term.sum(axis=0))
        term = term * values
    return np.array(sums)
