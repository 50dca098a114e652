"""Sizes past which input is refused at once, rather than left to exhaust time or memory."""

from fiml.common.errors import FimlError

MODEL_CHARACTERS = 1_000_000
OBSERVED_VARIABLES = 200
ALL_VARIABLES = 400
FREE_PARAMETERS = 2_500
TABLE_ROWS = 25_000
CONSTRAINTS = 500
NESTING = 50
GROUPS = 100
DUMMY_LEVELS = 50
CATEGORIES = 20
SLOPE_PREDICTORS = 25  # that have random slopes; a fit's time grows as the fourth power of their number
FILE_COLUMNS = 20_000
LINE_CHARACTERS = 1_000_000
# Means, variances and covariances in the score test and the scaled measures; such a matrix takes 290 MB.
TESTED_MOMENTS = 6_000
# Patterns times (variables + 1) squared: the numbers in the pattern summaries.
SUMMARY_CELLS = 120_000_000
# Rows times variables, for features that need the rows of a data set that was read in chunks.
RELOADED_CELLS = 100_000_000
IMPUTATIONS = 1_000_000
# Draws, resamples or replications; and the rows of one simulated data set.
REPEATS = 100_000_000
# The numbers in all imputations, in all Monte Carlo draws, or in one simulated data set; they take 16 GB.
DRAWN_CELLS = 2_000_000_000
# A saved fit when it is unpacked: all of it, its JSON document, and its size as a multiple of the file's.
SAVED_BYTES = 4_000_000_000
SAVED_TEXT_BYTES = 500_000_000
SAVED_EXPANSION = 100


def check(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise FimlError(f"Too many {what}: {count:,} or more, and the limit is {limit:,}.")
