"""Finding values that stand for a missing answer although nobody declared them so."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from fiml.common.words import listing
from fiml.data.cells import in_single_precision
from fiml.numerics.arrays import Array

ValueLabels = Mapping[float, str]

_REPEATED = [digit * (10**length - 1) // 9 for digit in (6, 7, 8, 9) for length in range(2, 9)]
_NEARLY_NINES = [10**length - less for length in range(2, 7) for less in (2, 3)]
_FRACTIONAL = [99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99]
_USUAL = [float(sign * code) for code in (*_REPEATED, *_NEARLY_NINES, *_FRACTIONAL) for sign in (1, -1)] + [-9.0]
SENTINELS = frozenset([*_USUAL, *(in_single_precision(code) for code in _USUAL if code % 1)])
_SORTED_SENTINELS = np.array(sorted(SENTINELS))
_BESIDE_A_SCALE = SENTINELS | {7.0, 8.0, 9.0, *map(float, range(-9, 0))}
_NO_ANSWER = re.compile(
    r"""(don\W?t|do\snot|doesn\W?t)\s(know|apply)|can\W?t\s(say|choose)|(prefer|rather)\snot|refus|declined|skipped
    |^no\s(answer|response|opinion)|not\s(applicable|answered|asked|stated|ascertained)|inapplicable|^missing|^unknown
    |^(dk|n/?a|dk/na|ns/nc|iap)$|wei(ß|ss)\snicht|keine\sangabe|verweigert|ne\s(sait|sais)\spas|sans\sréponse
    |no\s(sabe|contesta)|não\ssabe|non\ssa\b|weet\sniet""",
    re.IGNORECASE | re.VERBOSE,
)


def far_codes(values: Array) -> set[float]:
    """Those of the usual codes, such as -99, that lie far from the other values. `values` holds no NaN."""
    suspect = _SORTED_SENTINELS.take(_SORTED_SENTINELS.searchsorted(values), mode="clip") == values
    if suspect.all():
        return set()
    low, high = values[~suspect].min(), values[~suspect].max()
    reach = max(0.75 * (high - low), 1)  # 97 is not far from the years 95 and 96
    candidates = np.unique(values[suspect]).tolist()
    return {code for code in candidates if code < low - reach or code > high + reach or code < 0 <= low}


def labelled_codes(values: Array, labels: ValueLabels) -> set[float]:
    """The values at either end of a scale whose labels say "Don't know" or the like, or that stand apart from it.

    The second sign serves any language: a scale's labelled codes count up by one, and 8 or 9 comes after a gap.
    """
    present = set(np.unique(values).tolist())
    worded = {code for code, label in labels.items() if _NO_ANSWER.search(label.strip())}
    others = sorted((present | set(labels)) - worded)
    runs = np.split(others, np.flatnonzero(np.diff(others) != 1) + 1)
    scale = set(max(runs, key=len).tolist())
    apart = set(others) - scale
    is_plain = len(scale) > 1 and set(others) <= set(labels) and apart <= _BESIDE_A_SCALE
    answers = scale if is_plain else set(others)
    if not answers:
        return set()
    return {code for code in present - answers if not min(answers) < code < max(answers)}


def no_answer_caveats(name: str, levels: Sequence[str]) -> Iterator[str]:
    """Yield a caveat if the lowest or highest category is a non-answer such as "Don't know".

    `levels` are the ordered categories that occur in the data, lowest first.
    """
    if ends := [level for level in dict.fromkeys([*levels[:1], *levels[-1:]]) if _NO_ANSWER.search(level)]:
        yield (
            f"{name!r} has the category {listing(ends)} at an end of its order, which was used as an answer. If it "
            f"means a missing value, declare it with na_values={ends!r} (--na-values)."
        )


def suspect_codes(values: Array, labels: ValueLabels | None = None) -> set[float]:
    """Every value of a column that looks like a code for a missing one."""
    values = values[np.isfinite(values)]
    return far_codes(values) | (labelled_codes(values, labels) if labels else set())


def code_caveats(found: Mapping[str, Collection[float]], labels: Mapping[str, ValueLabels]) -> Iterator[str]:
    """One caveat for each set of columns that hold the same suspect codes."""
    columns = defaultdict(list)
    for name, codes in found.items():
        if codes:
            columns[tuple((code, labels.get(name, {}).get(code, "")) for code in sorted(codes))].append(name)
    for pairs, names in columns.items():
        shown = ", ".join(f"{code:.10g}" if code % 1 == 0 else f"{code:.7g}" for code, _ in pairs)
        holds, its, was = ("holds", "its", "was") if len(names) == 1 else ("hold", "their", "were")
        words = [label for _, label in pairs if label]
        sign = f"labelled {listing(words)}" if words else f"far outside {its} other values"
        yield (
            f"{listing(names, 200)} {holds} {shown}, {sign}, and {was} used as given. "
            f"If that is a code for missing values, declare it with na_values=[{shown}] (--na-values)."
        )
