"""What each command does. Results go to standard output or a file; everything else, to standard error."""

import io
import os
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import fiml
from fiml.cli.arguments import FAILED_FIT
from fiml.common import limits
from fiml.common.errors import FimlError, check_choice, check_count, warn
from fiml.common.front import record_of
from fiml.common.output import write_whole
from fiml.common.words import listing
from fiml.report import EXTENSIONS

_FIGURE_COLUMNS = {
    "estimate": ("estimate", "est"),
    "se_observed": ("se_observed", "se", "std. err"),
    "se_complete": ("se_complete",),
    "fmi": ("fmi",),
    "n": ("n",),
    "k": ("k",),
    "variance": ("variance",),
}


def _data(name: str) -> Any:
    if name == "-":
        return io.BytesIO(sys.stdin.buffer.read())
    return fiml.datasets.path(name) if name in fiml.datasets.CREDITS and not Path(name).exists() else name  # type: ignore[arg-type]


def _split(values: list[str]) -> list[str]:
    """Lists may be given as several words, or with commas."""
    return [part.strip() for value in values for part in value.split(",") if part.strip()]


def _reading(arguments: Namespace) -> dict[str, Any]:
    given = arguments.na_values if arguments.decimal == "," else _split(arguments.na_values)
    codes: Any = given
    if any("=" in code for code in given):
        if not all("=" in code for code in given):
            raise FimlError("Write every one of --na-values as COLUMN=VALUE, or none.")
        pairs = [code.rsplit("=", 1) for code in given]
        codes = {column: [value for name, value in pairs if name == column] for column, _ in pairs}
    return {
        "na_values": codes,
        "decimal": arguments.decimal,
        "sheet": arguments.sheet,
        "names": _split(arguments.names),
    }


def _check_output(output: str | None, *inputs: str | None) -> None:
    """Check the output path before any long work starts, and refuse one that would overwrite an input."""
    if output is None:
        return
    target = Path(output)
    if target.is_dir() or not target.absolute().parent.is_dir():
        raise FimlError(f"Could not write {output!r}: it must be a file in a folder that exists.")
    if target.suffix.lower() in (".xls", ".docx", ".pdf", ".sav", ".dta", ".parquet"):
        raise FimlError(f"{target.suffix} files cannot be written. Use .xlsx, .csv or .html.")
    # os.path.isfile returns False for a long piece of model syntax, where Path.is_file raises.
    if target.is_file() and any(name and os.path.isfile(name) and target.samefile(name) for name in inputs):  # noqa: PTH113
        raise FimlError(f"{output!r} is an input, and would be overwritten. Choose another output file.")


def _emit(text: str, output: str | None) -> None:
    if output is not None:
        write_whole(output, text + "\n")
        return
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="backslashreplace")
    try:
        print(text, flush=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise FimlError(f"Could not write the output: {error.strerror}.") from None


def _emit_table(table: Any, output: str | None) -> None:
    from fiml.report.machine import as_csv
    from fiml.report.workbook import as_workbook

    if output is not None and Path(output).suffix.lower() == ".xlsx":
        write_whole(output, as_workbook(table))
    else:
        _emit(as_csv(table), output)


def _pairs(flag: str, words: list[str]) -> dict[str, list[str]]:
    """Parse COLUMN=VALUE words into a list of values for each column. A column may be named several times."""
    found: dict[str, list[str]] = {}
    for word in words:
        column, equals, value = word.partition("=")
        if not equals:
            raise FimlError(f"Write {flag} as COLUMN=VALUE, not as {word!r}.")
        found.setdefault(column.strip(), []).append(value.strip())
    return found


def _number(flag: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise FimlError(f"{flag} takes numbers, not {text!r}.") from None


def _shifts(words: list[str]) -> dict[str, float]:
    return {column: _number("--shift", values[-1]) for column, values in _pairs("--shift", words).items()}


def _last_values(flag: str, words: list[str]) -> dict[str, Any]:
    return {column: values[-1] for column, values in _pairs(flag, words).items()}


def _fitted(arguments: Namespace) -> Any:
    _check_output(arguments.output, arguments.model, arguments.data)
    return fiml.fit(arguments.model, _data(arguments.data), **_fit_options(arguments))


def _fit_options(arguments: Namespace) -> dict[str, Any]:
    given = vars(arguments)
    return dict(
        **{
            name: given[name]
            for name in (
                "group",
                "std_lv",
                "growth",
                "se",
                "cluster",
                "derivatives",
                "orthogonal",
                "missing",
                "weights",
                "estimator",
                "parameterization",
                "products",
            )
        },
        family=_last_values("--family", _split(arguments.family)),
        ordered=arguments.ordered == [] or _split(arguments.ordered or []),
        auto=None if arguments.auto is None else [name for name in _split(arguments.auto) if name != "none"],
        **{name: _split(given[name]) for name in ("group_equal", "group_partial", "auxiliary")},
        **_reading(arguments),
    )


def _table_options(arguments: Namespace) -> dict[str, Any]:
    names = ("interval", "level", "df_complete", "df_rule", "seed", "draws", "resample", "bca")
    return {
        "rows": _split(arguments.rows) or None,
        **{
            name: getattr(arguments, name)
            for name in (*names, "standardized", "exponentiate", "reduce_bias")
            if name in arguments
        },
    }


def _format(arguments: Namespace) -> str:
    format: str = arguments.format or EXTENSIONS.get(Path(arguments.output or "").suffix.lower(), "text")
    if format != "xlsx" and Path(arguments.output or "").suffix.lower() == ".xlsx":
        raise FimlError(f"An .xlsx file is a workbook, and cannot hold --format {format}. Choose another extension.")
    return format


def fit(arguments: Namespace) -> int:
    result, options, format = _fitted(arguments), _table_options(arguments), _format(arguments)
    measures = False if arguments.no_measures else None
    if Path(arguments.output or "").suffix.lower() == ".fiml":  # the fit goes to the file, and its report to the screen
        result.save(arguments.output)
        arguments.output = None
    if format == "xlsx" and arguments.output:
        result.save(arguments.output, format, measures=measures, **options)
    elif format == "csv":  # it holds the table alone, so the report's words go to standard error
        from fiml.report.content import fit_advice
        from fiml.report.machine import as_csv

        table = result.table(**options)
        for note in (*result.notes, *fit_advice(record_of(result), table)):
            print(f"fiml: note: {note}", file=sys.stderr)
        _emit(as_csv(table), arguments.output)
    else:
        _emit(result.report(format, measures=measures, **options), arguments.output)
    return 0 if result.converged and result.identified else FAILED_FIT


def sensitivity(arguments: Namespace) -> int:
    from fiml.report.curve import curve_text

    result, options, format = _fitted(arguments), _table_options(arguments), _format(arguments)
    variables = _shifts([word if "=" in word else f"{word}=1" for word in _split(arguments.shift)])
    shifts = [_number("--shifts", word) for word in _split(arguments.shifts)] or None
    curve = result.sensitivity(variables, shifts, where=_pairs("--where", arguments.where) or None, **options)
    if format == "csv" or (format == "xlsx" and arguments.output):
        print(f"fiml: note: {curve.attrs['note']}", file=sys.stderr)
        _emit_table(curve, arguments.output)
        return 0
    report = result.report(format, measures=False if arguments.no_measures else None, sensitivity=curve, **options)
    _emit(f"{report}\n\n{curve_text(curve)}" if format == "text" else report, arguments.output)
    return 0


def _pooled(arguments: Namespace, imputations: Any, **options: Any) -> str:
    options |= {name: vars(arguments)[name] for name in ("group", "cluster", "weights", "products")}
    family, ordered = _last_values("--family", _split(arguments.family)), _ordinal_in_model(arguments)
    if _model_imputes(arguments):  # ordered outcomes have the logit link there, and not the probit
        family, ordered = dict.fromkeys(ordered, "ordinal") | family, []
    return str(fiml.pool(arguments.model, imputations, family=family, ordered=ordered, **options))


def _model_imputes(arguments: Namespace) -> bool:
    return bool(arguments.family or arguments.products != "variable")


def pool(arguments: Namespace) -> int:
    from fiml.report.pooled import render_pooled

    _check_output(arguments.output, arguments.model, arguments.data)
    pooled = fiml.pool(arguments.model, _data(arguments.data), method=arguments.method, **_fit_options(arguments))
    table = pooled.table(**_table_options(arguments))
    if arguments.output:
        _emit_table(table, arguments.output)
    _emit(render_pooled(record_of(pooled), table, arguments.standardized), None)
    return 0


def _pool_a_file(arguments: Namespace, source: Any, reading: dict[str, Any]) -> None:
    from fiml.programs.long_imputations import recorded_method

    given = vars(arguments)
    if arguments.output or not arguments.model:
        raise FimlError("The data are imputed already. Give --model, and no --output, to pool its fits to them.")
    of_imputing = ("shift", "where", "reference", "strategy", "waves", "categorical", "matching", "derived")
    if idle := [name for name in of_imputing if given[name]]:
        raise FimlError(f"The data are imputed already, so --{idle[0]} can have no effect.")
    if unknown := [name for name in _split(arguments.ordered) if name not in source.names]:
        raise FimlError(f"{unknown[0]!r} in --ordered is not a column of the data.")
    for name in ("m", "prior_df", "seed", "variables"):
        if given[name] not in (None, []):
            warn(f"The data are imputed already, so --{name.replace('_', '-')} had no effect.")
    method = recorded_method(source) or arguments.method
    if arguments.method not in (None, method):
        warn(f"The file records that it was imputed by --method {method}, so it was pooled by those rules.")
    _emit(_pooled(arguments, source, method=method, **reading), None)


def _columns_of(model: str | None) -> list[str]:
    from fiml.model.source import model_text
    from fiml.model.syntax import parse

    return parse(model_text(model)).columns if model else []


def _ordinal_in_model(arguments: Namespace) -> list[str]:
    """The --ordered columns that the model treats as ordinal. An ordered predictor keeps its numeric codes."""
    from fiml.fitting.known_kinds import kind_of
    from fiml.fitting.settings import Settings
    from fiml.model.kind import Feature
    from fiml.model.source import model_text
    from fiml.model.syntax import parse

    syntax = parse(model_text(arguments.model))
    modelled = set(syntax.roles.observed) - set(syntax.roles.predictors)
    names = [name for name in _split(arguments.ordered) if name in modelled]
    return names if Feature.ORDERED in kind_of(syntax, Settings(ordered=names)).offers else []


def impute(arguments: Namespace) -> int:
    from fiml.data.files.formats import open_source
    from fiml.data.screening import IMPUTATION_NUMBERS
    from fiml.fitting.settings import PRODUCTS, settings_from
    from fiml.programs.long_imputations import as_long

    _check_output(arguments.output, arguments.data, arguments.model)
    check_choice("--products", arguments.products, PRODUCTS)
    if _model_imputes(arguments) and not arguments.model:
        raise FimlError("--family and --products describe a model, so they need --model too.")
    reading, wanted = (
        _reading(arguments),
        [*_split(arguments.variables), *filter(None, [arguments.group, arguments.cluster])],
    )
    source = open_source(_data(arguments.data), wanted or _columns_of(arguments.model), settings_from(reading).reading)
    if set(IMPUTATION_NUMBERS) & set(source.names):
        _pool_a_file(arguments, source, reading)
        return 0
    imputations = fiml.impute(
        source,
        **{name: value for name in ("method", "m", "prior_df", "seed") if (value := vars(arguments)[name]) is not None},
        **reading,
        variables=_split(arguments.variables),
        **{name: vars(arguments)[name] for name in ("group", "cluster", "reference", "strategy", "weights")},
        ordered=_split(arguments.ordered),
        categorical=_split(arguments.categorical),
        waves=_split(arguments.waves),
        matching=_split(arguments.matching),
        derived=_last_values("--derived", _split(arguments.derived)),
        model=arguments.model if _model_imputes(arguments) else None,
        family=_last_values("--family", _split(arguments.family)),
        shift=_shifts(_split(arguments.shift)) or None,
        where=_pairs("--where", arguments.where) or None,
    )
    for note in imputations.notes:
        print(f"fiml: note: {note}", file=sys.stderr)
    r_hat = imputations.diagnostics["r_hat"]
    diagnosis = f"largest R-hat {r_hat.max():.3f}" if len(r_hat) else "the draws are exact"
    print(f"fiml: {len(imputations)} imputations with seed {imputations.seed}; {diagnosis}", file=sys.stderr)
    if arguments.output or not arguments.model:
        _emit_table(as_long(imputations, imputations.method), arguments.output)
    if arguments.model:
        _emit(_pooled(arguments, imputations), None)
    return 0


def small_sample(arguments: Namespace) -> int:
    from fiml.fitting.settings import settings_from
    from fiml.programs.estimates import read_figures

    _check_output(arguments.output, arguments.table)
    table = read_figures(_data(arguments.table), settings_from(_reading(arguments)).reading)
    columns = {str(name).lower(): name for name in table.columns}
    used = {
        role: next((columns[spelling] for spelling in names if spelling in columns), None)
        for role, names in _FIGURE_COLUMNS.items()
    }
    if used["se_complete"]:
        used["fmi"] = None
    if not (used["estimate"] and used["se_observed"] and (used["se_complete"] or used["fmi"])):
        raise FimlError(
            f"The table needs estimate, se_observed, and se_complete or fmi; it has {listing(table.columns)}."
        )
    figures = {role: table[name] for role, name in used.items() if name}
    if "variance" in figures:
        figures["variance"] = figures["variance"].astype(str).str.lower().isin(["1", "1.0", "true", "yes"])
    elif {"lhs", "op", "rhs"} <= set(table.columns):
        figures["variance"] = (table["op"] == "~~") & (table["lhs"] == table["rhs"])
    flags = ("n", "k", "interval", "level", "df_complete", "df_rule", "null", "scale")
    result = fiml.small_sample(
        **figures | {name: vars(arguments)[name] for name in flags if vars(arguments)[name] is not None}
    )
    # Another program's own tests and limits would contradict the new ones.
    replaced = {*result.columns, used["estimate"], used["se_observed"], "z", "pvalue", "ci.lower", "ci.upper"}
    _emit_table(table[[name for name in table.columns if name not in replaced]].join(result), arguments.output)
    return 0


def paper(arguments: Namespace) -> int:
    from fiml.numerics.batches import Runner, resolve_seed
    from fiml.report.paper import study_text
    from fiml.simulation.paper import run_paper

    _check_output(arguments.output)
    if arguments.replications is not None:
        check_count("--replications", arguments.replications, least=2, most=limits.REPEATS)
    study = run_paper(arguments.replications, resolve_seed(arguments.seed), Runner())
    if arguments.output:
        _emit_table(study.figures, arguments.output)
    _emit(study_text(study), None)
    return 0
