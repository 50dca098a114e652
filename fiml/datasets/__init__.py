"""Small data sets that come with the package. `CREDITS` says whose they are."""

from pathlib import Path
from typing import TYPE_CHECKING, Literal

from fiml.common.errors import check_choice

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["CREDITS", "load", "path"]

Name = Literal[
    "airquality",
    "beat_the_blues",
    "bfi",
    "democracy_holes",
    "employee",
    "growth_dropout",
    "holzinger_holes",
    "lung",
    "math_holes",
    "nhanes",
    "reaction_times",
    "titanic",
]

CREDITS = {
    "airquality": "New York air quality, 1973 (Chambers, Cleveland, Kleiner and Tukey, 1983), from R's datasets.",
    "beat_the_blues": "A trial of therapy for depression (Proudfoot and others, 2003), from R's HSAUR3.",
    "bfi": "Personality items from the SAPA project (Revelle, Wilt and Rosenthal, 2010), from R's psych.",
    "democracy_holes": "Bollen (1989), from R's lavaan, with values deleted at random given x1.",
    "employee": "Enders (2010), a teaching example of 20 rows, from R's mice.",
    "growth_dropout": "lavaan's simulated Demo.growth, with dropout added that depends on the last wave seen.",
    "holzinger_holes": "Holzinger and Swineford (1939), from R's lavaan, with values deleted at random given x4.",
    "lung": "Patients with advanced lung cancer (Loprinzi and others, 1994), from R's survival.",
    "math_holes": "High School and Beyond (Raudenbush and Bryk, 2002), from R's nlme: 2,400 rows, values deleted.",
    "nhanes": "Schafer (1997), 25 rows, from R's mice.",
    "reaction_times": "Sleep deprivation (Belenky and others, 2003), from R's lme4, less 40 of its 180 rows.",
    "titanic": "The Titanic's passengers (Encyclopedia Titanica, by way of Harrell, 2001), from R's carData.",
}


def path(name: Name) -> Path:
    """Find the CSV file of a data set that comes with the package.

    Args:
        name: The data set's name, which is one of the keys of `CREDITS`.

    Returns:
        The path of the file.

    Examples:
        >>> import fiml
        >>> fiml.datasets.path("nhanes").name
        'nhanes.csv'
    """
    check_choice("name", name, list(CREDITS))
    return Path(__file__).with_name(f"{name}.csv")


def load(name: Name) -> "pd.DataFrame":
    """Load a data set that comes with the package.

    Args:
        name: The data set's name, which is one of the keys of `CREDITS`.

    Returns:
        A new DataFrame, in which missing values are NaN.

    Examples:
        >>> import fiml
        >>> data = fiml.datasets.load("nhanes")
        >>> len(data), list(data.columns)
        (25, ['age', 'bmi', 'hyp', 'chl'])
    """
    import pandas as pd

    return pd.read_csv(path(name))
