"""reduce_bias=True in the paper's design at n = 25, and what centring the t limits on the reduced estimates would do.

python -m tests.benchmarks.bias_study [PART ...] [--replications 40000]
"""

from dataclasses import replace

import numpy as np

from fiml.information.estimates import estimate
from fiml.intervals.methods import INTERVALS
from fiml.intervals.records import Options
from fiml.intervals.reduced_bias import LARGE, WITHHELD, with_reduced_bias
from tests.benchmarks.auto_study import MECHANISMS, bivariate
from tests.benchmarks.level_study import estimands_of
from tests.benchmarks.workloads import run_parts

FEWEST_COMPLETE = 5  # as in the paper
OPTIONS = Options(progress=False)


def paper(replications):
    for mechanism in MECHANISMS:
        scenario, estimands = bivariate(25, mechanism)
        estimands += estimands_of(scenario, ["x~~x"])[0]
        truth, errors, covered, notes = estimate(scenario.exact, estimands).estimate[0], [], [], []
        for solution in scenario.solutions(replications, size=1000):
            solution = solution.take(np.flatnonzero(solution.likelihood.seen.min(axis=(1, 2)) >= FEWEST_COMPLETE))
            plain = estimate(solution, estimands)
            reduced = with_reduced_bias(solution, plain, OPTIONS)
            errors.append(np.stack([plain.estimate, reduced.estimate], axis=2) - truth[:, None])
            limits = [INTERVALS["t"](solution, one, OPTIONS) for one in (plain, _recentred(plain, reduced))]
            covered.append(np.stack([(one.lower <= truth) & (truth <= one.upper) for one in limits], axis=2))
            notes.append(np.stack([np.char.find(reduced.note.astype(str), note) >= 0 for note in (LARGE, WITHHELD)], 2))
        errors, covered, notes = (np.concatenate(parts) for parts in (errors, covered, notes))
        for place, one in enumerate(estimands):
            bias, rmse = errors[:, place].mean(axis=0), np.sqrt((errors[:, place] ** 2).mean(axis=0))
            print(
                f"{mechanism} | {one.name}, truth {truth[place]:z.2f} | bias {bias[0]:.3f} to {bias[1]:.3f} "
                f"({abs(bias[1] / bias[0]):.0%}; MCSE {rmse[1] / np.sqrt(len(errors)):.4f}) | RMSE {rmse[0]:.3f} to "
                f"{rmse[1]:.3f} | t covers, and recentred {covered[:, place].mean(axis=0).round(3)} | "
                f"too large, and withheld {notes[:, place].mean(axis=0).round(3)}",
                flush=True,
            )


def _recentred(plain, reduced):
    """A variance's standard error grows with its estimate, and the others' stay."""
    growth = np.where(plain.scales == "variance", (reduced.estimate - plain.edge) / (plain.estimate - plain.edge), 1)
    return replace(reduced, se=plain.se * np.abs(growth))


if __name__ == "__main__":
    run_parts(__doc__, {"paper": paper}, 40_000)
