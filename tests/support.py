"""Models, data and comparisons that several test files use."""

import json
import re
import shlex
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import fiml

ROOT = Path(__file__).parent.parent
REFERENCE = ROOT / "tests" / "reference"
GALLERY = sorted((ROOT / "models").glob("*.lav"))
MEDIATION = "bmi ~ a*age; chl ~ b*bmi + c*age; indirect := a*b; total := c + a*b"
THREE_FACTORS = "visual =~ x1 + x2 + x3; textual =~ x4 + x5 + x6; speed =~ x7 + x8 + x9"
FIGURES = ["estimate", "se", "fmi", "df", "statistic", "p_value", "lower", "upper"]
INTERVALS = ["t", "z", "profile", "rstar", "jackknife", "bootstrap", "montecarlo"]


def stored(name):
    return json.loads((REFERENCE / f"{name}.json").read_text())


def key(row):
    """A row's name, the same whichever way round a covariance is written."""
    if row["op"] == ":=":
        return row["lhs"]
    ends = sorted([row["lhs"], row["rhs"]]) if row["op"] == "~~" else [row["lhs"], row["rhs"]]
    return row["op"].join(ends) + "".join(f"@{row[name]}" for name in ("group", "level") if row.get(name))


def named(table):
    return table.set_axis([key(row) for row in table.to_dict("records")])


def assert_same(first, second, columns=FIGURES, rtol=1e-6, atol=1e-8):
    first, second = named(first), named(second)
    assert sorted(first.index) == sorted(second.index)
    np.testing.assert_allclose(first[columns], second.loc[first.index, columns], rtol=rtol, atol=atol)


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fiml.FimlWarning)
        return function(*arguments, **options)


def warnings_of(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fiml.FimlWarning)
        function(*arguments, **options)
    return [str(warning.message) for warning in caught]


def few_draws(interval, draws):
    """Options that make the random methods quick and repeatable, and that the others would warn of."""
    return {"seed": 1, **({"draws": draws} if interval in ("bootstrap", "montecarlo") else {})}


def normal_frame(names, n, seed, correlation=0.5, missing=0.0):
    rng = np.random.default_rng(seed)
    values = np.sqrt(correlation) * rng.normal(size=(n, 1)) + np.sqrt(1 - correlation) * rng.normal(
        size=(n, len(names))
    )
    return pd.DataFrame(np.where(rng.random(values.shape) < missing, np.nan, values), columns=list(names))


def gallery_arguments(path):
    """The arguments of `fiml` that a gallery file gives for itself."""
    words = shlex.split(re.search(r"^# Run: fiml (.*)$", path.read_text(), re.MULTILINE)[1])
    return [words[0], str(ROOT / words[1]), *words[2:]]


def run_python(code, **options):
    """In a fresh process."""
    result = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, timeout=240, check=False, **options
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


def reference_fit(case, **options):
    """Of one of the cases in lavaan_fits.json."""
    data = fiml.datasets.load(case["data"]).assign(**{"class": lambda frame: frame.index // 7})
    return quietly(fiml.fit, case["model"], data, **dict(case["options"]), **options)
