"""Imputing mixed types and clusters, shifts, and reference arms: shares, means and the level of intervals.

python -m tests.benchmarks.departures_study [PART ...] [--replications 1000]
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import fiml
from tests.benchmarks.scenarios import SEED
from tests.benchmarks.workloads import in_r, run_parts
from tests.imputation.samples import MEANS, SLOPES, WAVES, drug_means, mixed, shifted_trial, trial

M = 10
STRATEGIES = ("jump", "copy", "increments")


def _print(title, names, limits, truth):
    """`limits` is (replications, rows, 2)."""
    limits = np.array(limits, float)
    covered, lengths = (limits[..., 0] <= truth) & (truth <= limits[..., 1]), np.diff(limits)[..., 0]
    figures = zip(names, covered.mean(axis=0), np.nanmedian(lengths, axis=0), strict=True)
    print(
        f"{title} |",
        ", ".join(f"{name} {share:.1%} ({length:.2f} long)" for name, share, length in figures),
        flush=True,
    )


def _limits(table):
    return table[["lower", "upper"]].to_numpy()


def shares(replications):
    """At n = 4,000, each category's imputed share less the full data's, over a fiftieth of the replications."""
    rng, gaps, unimputed = np.random.default_rng(SEED), [], []
    for seed in range(replications // 50):
        whole, holed = mixed(rng, 4000)
        frames = whole, holed, pd.concat(fiml.impute(holed, m=M, seed=seed))
        true, seen, imputed = (
            pd.concat([frame[name].astype(object).value_counts(normalize=True) for name in "bok"]) for frame in frames
        )
        gaps.append(imputed[true.index] - true)
        unimputed.append(seen[true.index] - true)
    gaps = pd.DataFrame(gaps)
    print(
        pd.DataFrame({"gap": gaps.mean(), "mcse": gaps.sem(), "unimputed": pd.DataFrame(unimputed).mean()}).round(4),
        flush=True,
    )


def _small_samples(replications):
    rng = np.random.default_rng(SEED)
    return [mixed(rng, 100)[1] for _ in range(replications)]


def slopes(replications):
    """On the samples that mice gets, and on as many more."""
    found = [_pooled_slopes(data, seed) for seed, data in enumerate(_small_samples(2 * replications))]
    for count in (replications, 2 * replications):
        _print(f"fiml, {count:,} samples of 100", SLOPES, found[:count], list(SLOPES.values()))


def _pooled_slopes(data, seed):
    return _limits(fiml.pool("y ~ x + b + o + k", fiml.impute(data, m=M, seed=seed)).table(rows=list(SLOPES)))


def slopes_by_mice(replications):
    with tempfile.TemporaryDirectory() as folder:
        stacked = pd.concat(dict(enumerate(_small_samples(replications))), names=["sample"]).droplevel(1)
        stacked.assign(o=stacked["o"].cat.codes.replace(-1, np.nan)).to_csv(path := Path(folder) / "samples.csv")
        _print("mice, n = 100", SLOPES, in_r("mice_slopes", path, M), list(SLOPES.values()))


def shifts(replications):
    """A true null, no shift at all, and ordinary truths."""
    for effect, shift in ((0.3, -1), (0.5, 0), (0.5, -1), (0.5, -2)):
        rng, found = np.random.default_rng(SEED), []
        for seed in range(2 * replications):
            data, truth = shifted_trial(rng, 60, effect, shift)
            curve = fiml.fit("y ~ arm + x", data).sensitivity("y", [shift], where={"arm": 1}, rows="y~arm")
            imputed = fiml.impute(data, m=20, seed=seed, shift={"y": shift}, where={"arm": 1})
            found.append(np.vstack([_limits(curve), _limits(fiml.pool("y ~ arm + x", imputed).table(rows="y~arm"))]))
        _print(f"n = 60, shift {shift}, true slope {truth:.2g}", ["sensitivity", "impute"], found, truth)


def shifts_by_method(replications):
    """In a trial of 24: the arm's slope at a true null and at ordinary truths, and the residual variance."""
    methods = ("t", "rstar", "jackknife")
    for effect, shift in ((0.3, -1), (0.5, 0), (0.5, -2)):
        rng, found = np.random.default_rng(SEED), []
        for _ in range(replications):
            data, truth = shifted_trial(rng, 24, effect, shift)
            if data.y[data.arm == 1].isna().any():
                fit, options = fiml.fit("y ~ arm + x", data), {"where": {"arm": 1}, "rows": ["y~arm", "y~~y"]}
                found.append([_limits(fit.sensitivity("y", [shift], interval=one, **options)) for one in methods])
        variance = _residual_variance(shifted_trial(rng, 400_000, effect, shift)[0], shift)
        for place, (name, value) in enumerate((("slope", truth), ("variance", variance))):
            title = f"{len(found)} samples, shift {shift}, true {name} {value:.2g}"
            _print(title, methods, np.array(found)[:, :, place], value)


def _residual_variance(data, shift):
    """Of the whole population: the shift adds its own variance, less what the arm and x explain of it."""
    moves, design = shift * data.arm * data.y.isna(), np.column_stack([np.ones(len(data)), data.arm, data.x])
    return 0.8**2 + np.linalg.lstsq(design, moves)[1][0] / len(data)


def reference_means(_):
    data = trial(np.random.default_rng(SEED), 100_000)
    for strategy in STRATEGIES:
        imputed = pd.concat(
            fiml.impute(data, m=4, seed=1, group="arm", reference="placebo", strategy=strategy, waves=WAVES)
        )
        means = imputed.groupby("arm")[WAVES].mean()
        gaps = means.loc["drug"] - drug_means(strategy), means.loc["placebo"] - MEANS["placebo"]
        print(
            f"{strategy}, n = 100,000 | last mean {means['y3']['drug']:.3f}, largest gap {np.abs(gaps).max():.3f}",
            flush=True,
        )


def reference_coverage(replications):
    for strategy in STRATEGIES:
        rng, options = (
            np.random.default_rng(SEED),
            {"group": "arm", "reference": "placebo", "strategy": strategy, "waves": WAVES},
        )
        imputed = (fiml.impute(trial(rng, 200, gaps=0), m=M, seed=seed, **options) for seed in range(replications // 4))
        found = [_limits(fiml.pool("y3 ~ e*arm + x", one).table(rows="e")) for one in imputed]
        _print(f"{strategy}, n = 200", ["effect"], found, MEANS["placebo"][3] - drug_means(strategy)[3])


def clusters(replications):
    """30 clusters of 3 to 20, with the outcome, a binary predictor and the cluster's own predictor missing."""
    rng, cluster, found = np.random.default_rng(SEED), np.repeat(np.arange(30), np.linspace(3, 20, 30).astype(int)), []
    rows = {"y~x": 0.5, "y~b": 0.5, "y~w": 0.4, "y~~y.l2": 0.25}
    for seed in range(replications // 2):
        x, w = rng.normal(size=len(cluster)), rng.normal(size=30)
        b = rng.logistic(size=len(x)) < x + rng.normal(size=30)[cluster]
        y = 0.5 * x + 0.5 * b + (0.4 * w + rng.normal(0, 0.5, 30))[cluster] + rng.normal(size=len(x))
        data = pd.DataFrame({"y": y, "b": pd.array(b, "boolean")}).mask(
            rng.logistic(size=(len(x), 2)) < x[:, None] - 1.2
        )
        data = data.assign(x=x, w=np.where(rng.random(30) < 0.15, np.nan, w)[cluster], c=cluster)
        pooled = fiml.pool(
            "level: 1\n y ~ x + b\nlevel: 2\n y ~ w", fiml.impute(data, m=M, seed=seed, cluster="c"), cluster="c"
        )
        found.append(_limits(pooled.table(rows=list(rows))))
    _print("30 clusters", rows, found, list(rows.values()))


def ordinal(replications):
    """Six five-category items at n = 200, three of them missing given the first; pooled WLSMV."""
    rng, items, found = np.random.default_rng(SEED), [f"y{j}" for j in range(1, 7)], []
    rows = {"f=~y1": 0.7, "f=~y4": 0.7, "y4|t4": 1.2}
    for seed in range(replications // 4):
        responses = 0.7 * rng.normal(size=(200, 1)) + np.sqrt(0.51) * rng.normal(size=(200, 6))
        data = pd.DataFrame(np.searchsorted([-1.2, -0.4, 0.4, 1.2], responses), columns=items, dtype=float)
        data[items[3:]] = data[items[3:]].mask((data[["y1"]].to_numpy() > 2) & (rng.random((200, 3)) < 0.5))
        imputed = fiml.impute(data, m=M, seed=seed, ordered=items)
        pooled = fiml.pool("f =~ " + " + ".join(items), imputed, ordered=True, std_lv=True, estimator="wlsmv")
        found.append(_limits(pooled.table(rows=list(rows))))
    _print("Ordinal items", rows, found, list(rows.values()))


OF_TYPES, OF_DEPARTURES = (
    (shares, slopes, slopes_by_mice, clusters, ordinal),
    (shifts, shifts_by_method, reference_means, reference_coverage),
)
PARTS = {part.__name__: part for part in (*OF_TYPES, *OF_DEPARTURES)}

if __name__ == "__main__":
    run_parts(__doc__, PARTS, 1000)
