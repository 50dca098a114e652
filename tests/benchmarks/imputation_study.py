"""Coverage of both pooling rules: five variables, n = 200, and a pattern that is not monotone.

python -m tests.benchmarks.imputation_study [REPLICATIONS]
"""

import sys

import fiml

POPULATION = "y ~ 0.3*a + 0.3*b + 0.2*c + 0.1*d; a ~~ 0.3*b + 0.3*c + 0.3*d; b ~~ 0.3*c + 0.3*d; c ~~ 0.3*d"
MISSING = [fiml.Logistic(["y", "b"], on={"a": 1.0}, intercept=-1.3), fiml.MCAR(0.15, ["c", "d"])]
ROWS = ["y ~ a", "y ~ b", "y ~ c", "y ~ d", "mean_y", "a ~ 1", "b ~ 1", "c ~ 1", "d ~ 1"]

if __name__ == "__main__":
    for method, m in (("mi_posterior", 10), ("mi_ml", 50)):
        table = fiml.simulate(
            POPULATION,
            200,
            missing=MISSING,
            methods=method,
            m=m,
            derive=lambda q: {"mean_y": q.mean("y")},
            rows=ROWS,
            replications=int(sys.argv[1]) if sys.argv[1:] else 4000,
            seed=2016,
        )
        print(
            f"{method}, m = {m}",
            table[["lhs", "op", "rhs", "bias", "coverage", "length", "failed"]].round(4),
            sep="\n",
            flush=True,
        )
