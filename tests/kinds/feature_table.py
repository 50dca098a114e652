"""The table of docs/kinds.md, from the kinds themselves: python -m tests.kinds.feature_table"""

from fiml.fitting.known_kinds import KINDS, every_kind
from fiml.model.kind import Feature

HEADINGS = {
    "normal": "Continuous",
    "ordinal": "Ordinal",
    "wlsmv": "WLSMV",
    "two_level": "Two levels",
    "factored": "`family=`, exact products",
    "moment_function": "`MomentModel`",
    "density": "`DensityModel`",
}
BY_FOLDER = {module.split(".")[-2]: kind for module, kind in zip(KINDS, every_kind(), strict=True)}


def feature_table():
    lines = [["", *HEADINGS.values()], ["---", *[":-:"] * len(HEADINGS)]]
    lines += [
        [f"`{feature.value}`", *("yes" if feature in BY_FOLDER[name].offers else "no" for name in HEADINGS)]
        for feature in Feature
    ]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


if __name__ == "__main__":
    print(feature_table())
