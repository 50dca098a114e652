"""The commands' flags and help."""

import argparse
import re
from typing import Any

from fiml import __version__
from fiml.report import FORMATS

INTERNAL_ERROR, BAD_INPUT, FAILED_FIT = 1, 2, 3
_EXIT_CODES = f"""exit codes:
  0  done, perhaps with warnings      {BAD_INPUT}  bad input
  {INTERNAL_ERROR}  a fault in fiml                  {FAILED_FIT}  the fit did not converge, or is not identified"""
_EXAMPLES = {
    "fit": [
        'fiml fit "chl ~ bmi + age" nhanes',
        "fiml fit model.lav survey.sav --interval auto --output report.html",
        "fiml fit model.lav data.csv --group school --group-equal loadings,intercepts --na-values -99",
        'fiml fit "f =~ N1 + N2 + N3 + N4 + N5" bfi --ordered',
    ],
    "sensitivity": [
        'fiml sensitivity "bdi3 ~ effect*treatment + bdi0" beat_the_blues --shift bdi3 --where treatment=TAU',
        "fiml sensitivity model.lav trial.csv --shift y --shifts 0,-1,-2 --rows effect --output curve.csv",
    ],
    "impute": [
        "fiml impute data.csv -m 20 --seed 1 --output imputed.csv",
        'fiml impute airquality --model "Ozone ~ Wind + Temp" --seed 1',
        "fiml impute trial.csv --group arm --reference placebo --strategy jump --waves y0,y1,y2 --output imputed.csv",
        'fiml impute data.csv --model "y ~ x + w + x:w" --products exact --output imputed.csv',
        'fiml impute data.csv --matching income --derived "total=a + b" --weights w --output imputed.csv',
    ],
    "pool": ['fiml pool "died ~ age + bmi" imputed.csv --family died=binomial --exponentiate'],
    "small-sample": ["fiml small-sample estimates.csv --n 25 --k 2"],
    "paper": ["fiml paper --replications 2000 --output tables.csv"],
}
_SUMMARIES = {
    "fit": "fit a model by full-information maximum likelihood, and print its report",
    "sensitivity": "fit a model, and find how far its missing values may be shifted before a conclusion changes",
    "impute": "make multiple imputations; with a model, also pool its fits to them",
    "pool": "fit a model to each imputation in a long file, and print the pooled results",
    "small-sample": "add fmi, df and t intervals to another program's estimates",
    "paper": "rerun the simulation study of von Hippel (2016), and print its five tables",
}
_DATA_HELP = (
    "a CSV or other delimited text, Excel, Parquet, SPSS, Stata, SAS or R file; - for standard input; "
    "or the name of a packaged data set, such as nhanes"
)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, **options)
        # So that `--na-values -99,-999` is a value, and not an unknown flag.
        self._negative_number_matcher = re.compile(r"^-\.?[0-9]")


def _epilog(examples: list[str]) -> str:
    return "\n".join(["examples:", *(f"  {example}" for example in examples), "", _EXIT_CODES])


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="fiml",
        description="Structural equation models on incomplete data, with intervals that hold in small samples.",
        epilog=_epilog([examples[0] for examples in _EXAMPLES.values()]),
    )
    parser.add_argument("--version", action="version", version=f"fiml {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    flags = {
        "fit": _fit,
        "sensitivity": _sensitivity,
        "impute": _impute,
        "pool": _pool,
        "small-sample": _small_sample,
        "paper": _paper,
    }
    for name, add_flags in flags.items():
        summary = _SUMMARIES[name]
        description = f"{summary[0].upper()}{summary[1:]}."
        add_flags(commands.add_parser(name, help=summary, description=description, epilog=_epilog(_EXAMPLES[name])))
    return parser


def _add_list(group: Any, flag: str, metavar: str, text: str) -> None:
    group.add_argument(flag, nargs="+", action="extend", default=[], metavar=metavar, help=text)


def _add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the data")
    _add_list(group, "--na-values", "VALUE", "further values that mean missing, as VALUE or as COLUMN=VALUE")
    group.add_argument(
        "--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, if the file does not show it"
    )
    group.add_argument("--sheet", help="a workbook's sheet, or a data frame in an .RData file, by name")
    _add_list(group, "--names", "COLUMN", "the columns of a file that has no header, in order")


def _add_level_and_df(group: Any) -> None:
    group.add_argument("--level", type=float, default=0.95, help="the confidence level (0.95)")
    group.add_argument("--df-complete", type=float, metavar="DF", help="the df on complete data, in place of n - k")
    group.add_argument("--df-rule", choices=("general", "effective_n"), default="general")


def _add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="lavaan syntax, or a file that holds it")
    parser.add_argument("data", metavar="DATA", help=_DATA_HELP)
    model = parser.add_argument_group("the model")
    model.add_argument("--group", metavar="COLUMN", help="the column that defines groups")
    _add_list(model, "--group-equal", "KIND", "what is equal across groups: loadings, intercepts, residuals, ...")
    _add_list(model, "--group-partial", "PARAMETER", 'what is exempt from that, such as "visual =~ x2"')
    _add_list(model, "--auxiliary", "COLUMN", "columns outside the model that help to predict missing values")
    model.add_argument("--std-lv", action="store_true", help="fix factor variances at 1, not first loadings")
    model.add_argument("--growth", action="store_true", help="the defaults of a growth model")
    model.add_argument(
        "--auto",
        nargs="*",
        action="extend",
        metavar="ADDITION",
        help=(
            "which of lavaan's additions apply: var, fix.first, fix.single, cov.lv.x, cov.y, int.ov.free, "
            "int.lv.free. With none, the model is bare lavaan()'s"
        ),
    )
    model.add_argument("--orthogonal", action="store_true", help="factors do not covary unless a line says so")
    model.add_argument(
        "--ordered",
        nargs="*",
        action="extend",
        metavar="COLUMN",
        help="the ordinal and binary columns; with none, every indicator and outcome",
    )
    model.add_argument("--estimator", default="ml", metavar="NAME", help="ml (default), or with --ordered wlsmv")
    model.add_argument("--parameterization", default="delta", metavar="NAME", help="with --ordered: delta or theta")
    _add_list(
        model, "--family", "COLUMN=FAMILY", "outcomes that are not normal, such as died=binomial or visits=poisson"
    )
    model.add_argument("--products", default="variable", metavar="WAY", help="variable (default), or exact")
    model.add_argument("--missing", default="fiml", metavar="WAY", help="fiml (default), or listwise")
    model.add_argument("--weights", metavar="COLUMN", help="the column of sampling weights")
    model.add_argument(
        "--se", default="observed", metavar="KIND", help="observed (default), expected, robust or satorra_bentler"
    )
    model.add_argument(
        "--derivatives",
        choices=("auto", "autodiff"),
        default="auto",
        help="autodiff uses no closed form, and is slower",
    )
    model.add_argument("--cluster", metavar="COLUMN", help="the column that defines clusters, as for level: blocks")
    _add_reading(parser)


def _add_output(parser: argparse.ArgumentParser) -> None:
    output = parser.add_argument_group("output")
    output.add_argument("--standardized", action="store_true", help="the standardized solution")
    output.add_argument("--reduce-bias", action="store_true", help="subtract each estimate's first-order bias")
    _add_list(output, "--rows", "NAME", 'only these rows, such as indirect or "y ~ x"')
    output.add_argument("--no-measures", action="store_true", help="skip the tests of fit and the indices")
    output.add_argument("--format", choices=FORMATS, help="by default, what the output's extension names, or text")
    output.add_argument("--output", "-o", metavar="FILE", help="write here, whole or not at all; .fiml saves the fit")


def _fit(parser: argparse.ArgumentParser) -> None:
    _add_model(parser)
    _add_intervals(parser)
    _add_output(parser)
    parser.add_argument("--exponentiate", action="store_true", help="with --family: odds ratios and rate ratios")


def _add_intervals(parser: argparse.ArgumentParser) -> None:
    limits = parser.add_argument_group("intervals")
    limits.add_argument(
        "--interval",
        default="t",
        metavar="METHOD",
        help="t (default); auto, which picks each row's method; z, profile, rstar, jackknife, bootstrap or montecarlo",
    )
    _add_level_and_df(limits)
    limits.add_argument("--seed", type=int, help="for the bootstrap and Monte Carlo")
    limits.add_argument("--draws", type=int, help="their number of draws")
    limits.add_argument("--resample", choices=("rows", "parametric"), default="rows")
    limits.add_argument("--bca", action="store_true", help="BCa bootstrap limits, not percentiles")


def _sensitivity(parser: argparse.ArgumentParser) -> None:
    _add_model(parser)
    shifts = parser.add_argument_group("the shifts")
    text = "whose missing values to shift; COLUMN=2 shifts one twice as far"
    shifts.add_argument("--shift", nargs="+", action="extend", required=True, metavar="COLUMN", help=text)
    _add_list(shifts, "--shifts", "NUMBER", "in the columns' units (21, over about two SDs either way)")
    _add_list(shifts, "--where", "COLUMN=VALUE", "shift only in these rows")
    _add_intervals(parser)
    _add_output(parser)


def _impute(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", metavar="DATA", help=_DATA_HELP)
    parser.add_argument(
        "--method", choices=("posterior", "ml"), help="how to impute (posterior), or how DATA were imputed"
    )
    parser.add_argument("-m", "--m", type=int, help="the number of imputations (20)")
    parser.add_argument("--prior-df", type=float, metavar="DF", help="the prior's df for --method posterior (2)")
    parser.add_argument("--seed", type=int)
    _add_list(
        parser,
        "--variables",
        "COLUMN",
        "the columns to impute and to impute from (all but identifiers and free text)",
    )
    parser.add_argument("--group", metavar="COLUMN", help="impute within each of its groups")
    _add_list(parser, "--ordered", "COLUMN", "numeric columns to impute as ordered categories")
    _add_list(parser, "--categorical", "COLUMN", "numeric columns to impute as categories with no order")
    parser.add_argument("--cluster", metavar="COLUMN", help="the column that defines clusters, for --model too")
    _add_list(parser, "--matching", "COLUMN", "numeric columns to impute by predictive mean matching")
    _add_list(parser, "--derived", "COLUMN=FORMULA", 'columns that are worked out from others, as in "total=a + b"')
    parser.add_argument("--weights", metavar="COLUMN", help="the column of sampling weights, for --model too")
    departures = parser.add_argument_group("departures from missing at random")
    _add_list(departures, "--shift", "COLUMN=NUMBER", "what to add to a column's imputed values")
    _add_list(departures, "--where", "COLUMN=VALUE", "shift only in these rows")
    departures.add_argument("--reference", metavar="GROUP", help="the arm whose course the others' dropouts follow")
    departures.add_argument("--strategy", choices=("jump", "copy", "increments"), help="how they follow it (jump)")
    _add_list(departures, "--waves", "COLUMN", "the outcome's columns, in time order")
    model = parser.add_argument_group("the analysis")
    model.add_argument("--model", help="print this model's pooled report; DATA may then be imputed already")
    _add_list(model, "--family", "COLUMN=FAMILY", "its outcomes that are not normal; the model itself then imputes")
    model.add_argument(
        "--products",
        default="variable",
        metavar="WAY",
        help="variable (default); or exact, and the model itself imputes",
    )
    parser.add_argument(
        "--output", "-o", metavar="FILE", help="a CSV or .xlsx file for the imputations, numbered in its .imp column"
    )
    _add_reading(parser)


def _pool(parser: argparse.ArgumentParser) -> None:
    _add_model(parser)
    parser.add_argument("--method", choices=("posterior", "ml"), help="how DATA were imputed, if they do not say")
    parser.add_argument("--level", type=float, default=0.95, help="the confidence level (0.95)")
    parser.add_argument("--standardized", action="store_true", help="the standardized solution")
    parser.add_argument("--exponentiate", action="store_true", help="with --family: odds ratios and rate ratios")
    _add_list(parser, "--rows", "NAME", 'only these rows, such as indirect or "y ~ x"')
    parser.add_argument("--output", "-o", metavar="FILE", help="a CSV or .xlsx file for the table")


def _small_sample(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "table",
        metavar="TABLE",
        help="a file, or - for standard input, with the columns estimate (or est), se_observed (or se), and "
        "se_complete or fmi; and perhaps n, k and variance. Other columns are kept",
    )
    parser.add_argument("--n", "-n", type=float, help="the number of rows, unless a column gives it")
    parser.add_argument("--k", "-k", type=float, help="the coefficients in the equation, unless a column gives it (1)")
    parser.add_argument("--interval", choices=("t", "z"), default="t")
    parser.add_argument("--scale", choices=("plain", "log", "logit"), help="where the limits are formed (plain)")
    parser.add_argument("--null", type=float, help="the value that is tested (0; with log 1, and with logit 0.5)")
    _add_level_and_df(parser)
    parser.add_argument("--output", "-o", metavar="FILE", help="a CSV or .xlsx file, in place of standard output")
    _add_reading(parser)


def _paper(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--replications", type=int, metavar="N", help="in each cell (the paper's: up to 160,000)")
    parser.add_argument("--seed", type=int, default=2016)
    parser.add_argument("--output", "-o", metavar="FILE", help="a CSV or .xlsx file with one figure in each row")
