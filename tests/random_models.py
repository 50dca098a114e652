"""Identified models with data on wild scales and with varied patterns, from a seed."""

import numpy as np
import pandas as pd


def random_case(seed):
    """The model, the data and the options of `fiml.fit`."""
    rng = np.random.default_rng([2016, seed])
    n = int(rng.choice([60, 100, 200, 500]))
    lines, columns, options = [_path_model, _factor_model, _factor_model, _growth_model][seed % 4](rng, n)
    frame = pd.DataFrame(columns)
    if not options:
        frame = (frame + rng.normal(0, 3, frame.shape[1])) * 10 ** rng.uniform(-1.5, 1.5, frame.shape[1])
    frame = frame.mask(_missing(rng, frame))
    if n >= 200 and rng.random() < 0.3:
        frame["g"], options = np.arange(n) % 2, options | {"group": "g"}
    return "\n".join(lines), frame, options


def _slope(rng):
    return rng.choice([-1, 1]) * rng.uniform(0.2, 0.7)


def _path_model(rng, n):
    columns = {f"x{i}": rng.normal(size=n) for i in range(rng.integers(1, 4))}
    lines = []
    for i in range(rng.integers(1, 5)):
        causes = rng.choice(list(columns), rng.integers(1, min(len(columns), 3) + 1), replace=False)
        columns[f"y{i}"] = sum(_slope(rng) * columns[name] for name in causes) + rng.normal(size=n)
        lines.append(f"y{i} ~ {' + '.join(causes)}")
    return lines, {name: values for name, values in columns.items() if name in " ".join(lines)}, {}


def _factor_model(rng, n):
    lines, columns, previous = [], {}, rng.normal(size=n)
    if rng.random() < 0.4:
        columns["x"] = previous
        lines.append("f0 ~ x")
    for number in range(rng.integers(1, 4)):
        factor = _slope(rng) * previous + 0.85 * rng.normal(size=n)
        names = [f"y{number}{i}" for i in range(rng.integers(3, 6))]
        for name in names:
            columns[name] = rng.choice([-1, 1, 1]) * rng.uniform(0.5, 1) * factor + rng.uniform(0.4, 0.9) * rng.normal(
                size=n
            )
        lines.append(f"f{number} =~ {' + '.join(names)}")
        if number and rng.random() < 0.5:
            lines.append(f"f{number} ~ f{number - 1}")
        if len(names) > 3 and rng.random() < 0.3:
            lines.append(f"{names[1]} ~~ {names[2]}")
        previous = factor
    return lines, columns, {}


def _growth_model(rng, n):
    waves, unit = range(rng.integers(4, 7)), 10 ** rng.uniform(-1.5, 1.5)
    start, slope = rng.normal(5, 1, n), rng.normal(0.5, 0.4, n)
    columns = {f"t{i}": unit * (start + i * slope + 0.7 * rng.normal(size=n)) for i in waves}
    lines = ["i =~ " + " + ".join(f"1*t{i}" for i in waves), "s =~ " + " + ".join(f"{i}*t{i}" for i in waves)]
    return lines + [f"t{i} ~~ v*t{i}" for i in waves if len(waves) == 5], columns, {"growth": True}


def _missing(rng, frame):
    rate, kind, standard = rng.uniform(0, 0.25), rng.integers(3), ((frame - frame.mean()) / frame.std()).to_numpy()
    if kind == 0:
        return rng.random(frame.shape) < rate
    missing = rng.random(frame.shape) < 2 * rate / (1 + np.exp(-1.5 * standard[:, :1]))
    missing[:, 0] = False
    return missing if kind == 1 else np.logical_or.accumulate(missing & (rng.random(frame.shape) < 0.3), axis=1)
