"""The public docstrings are complete, their examples run, and the annotated choices are the real ones."""

import doctest
import inspect
import re
from functools import cached_property
from typing import get_args, get_type_hints

import pytest

import fiml
from fiml.api import choices
from fiml.bivariate import tables as closed_forms
from fiml.data.frames import DecimalMark
from fiml.fitting.settings import OPTIONS
from fiml.intervals import records
from fiml.model.ties import GROUP_EQUAL
from fiml.simulation.mechanisms import Mechanism


def members_of(name, cls):
    """The public methods and properties, inherited ones too, but not those of `list` or `Exception`."""
    if issubclass(cls, Mechanism):  # only `simulate` calls their one method
        return
    for attribute in dir(cls):
        member = inspect.getattr_static(cls, attribute)
        if isinstance(member, property | cached_property):
            member = member.fget if isinstance(member, property) else member.func
        if inspect.isfunction(member) and not attribute.startswith("_"):
            yield f"{name}.{attribute}", member


def public_objects(module):
    for attribute in module.__all__:
        name, value = f"{module.__name__}.{attribute}", getattr(module, attribute)
        if inspect.ismodule(value):
            yield from public_objects(value)
        elif callable(value):
            yield name, value
            if inspect.isclass(value):
                yield from members_of(name, value)


# A method that two classes share is taken once.
PUBLIC = {name: value for value, name in {value: name for name, value in public_objects(fiml)}.items()}
FUNCTIONS = [name for name, value in PUBLIC.items() if not inspect.isclass(value)]
NOT_BUILT_BY_USERS = {"Fit", "Pooled", "Imputations", "Missingness", "Quantities", "FimlError", "FimlWarning"}


def section(value, title):
    found = re.search(rf"^{title}:\n((?:    .*\n|\n)+)", inspect.getdoc(value) + "\n", re.MULTILINE)
    return found[1] if found else ""


def test_functions_methods_and_properties_are_all_found():
    expected = {"fiml.fit", "fiml.plot.forest", "fiml.Fit.params", "fiml.Missingness.little", "fiml.Model.regress"}
    assert expected <= PUBLIC.keys()
    assert fiml.Fit.table in PUBLIC.values()


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(section(PUBLIC[name], "Examples"), {}, name, None, 0)
    report = []
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert attempted, "It has no Examples section."
    assert not failed, "".join(report)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_result_is_described(name):
    assert section(PUBLIC[name], "Returns").strip()


@pytest.mark.parametrize("name", [name for name in PUBLIC if name.removeprefix("fiml.") not in NOT_BUILT_BY_USERS])
def test_every_argument_is_described(name):
    described = re.findall(r"^    \**(\w+): \S", section(PUBLIC[name], "Args"), re.MULTILINE)
    assert described == [argument for argument in inspect.signature(PUBLIC[name]).parameters if argument != "self"]


def test_fit_lists_everything_that_groups_can_share():
    entry = section(fiml.fit, "Args").partition("group_equal:")[2].partition("group_partial:")[0]
    assert tuple(re.findall(r'`"(.+?)"`', entry)) == GROUP_EQUAL


@pytest.fixture(scope="module")
def fit():
    return fiml.fit("chl ~ age", fiml.datasets.load("nhanes"))


def fit_with(**options):
    return fiml.fit("chl ~ age", fiml.datasets.load("nhanes"), **options)


def impute_with(**options):
    return fiml.impute(fiml.datasets.load("nhanes"), **options)


SCHOOLS = fiml.datasets.path("holzinger_holes")
CLOSED = get_type_hints(closed_forms.table)
# Each type, with a call that gives its option the unknown value "?".
REFUSALS = {
    "se": (choices.StandardErrors, lambda fit: fit_with(se="?")),
    "estimator": (choices.Estimator, lambda fit: fit_with(estimator="?")),
    "parameterization": (choices.Parameterization, lambda fit: fit_with(parameterization="?")),
    "derivatives": (choices.Derivatives, lambda fit: fit_with(derivatives="?")),
    "missing": (choices.MissingMethod, lambda fit: fit_with(missing="?")),
    "group_equal": (choices.GroupEqual, lambda fit: fiml.fit("x1 ~ x4", SCHOOLS, group="school", group_equal="?")),
    "auto": (choices.Addition, lambda fit: fit_with(auto="?")),
    "decimal": (DecimalMark, lambda fit: fit_with(decimal="?")),
    "kind": (choices.InformationKind, lambda fit: fit.information("?")),
    "format": (choices.FileFormat, lambda fit: fit.report("?")),
    "interval": (records.Interval, lambda fit: fit.table("?")),
    "df_rule": (records.DfRule, lambda fit: fit.table(df_rule="?")),
    "resample": (records.Resample, lambda fit: fit.table(resample="?")),
    "methods": (choices.SimulationMethod, lambda fit: fit.check_coverage("?")),
    "impute": (choices.ImputationMethod, lambda fit: impute_with(method="?")),
    "pool": (choices.ImputationMethod, lambda fit: fiml.pool(method="?")),
    "strategy": (choices.Strategy, lambda fit: impute_with(reference=1, strategy="?")),
    "small_sample": (records.WaldInterval, lambda fit: fiml.small_sample(1, interval="?")),
    "closed interval": (CLOSED["interval"], lambda fit: closed_forms.table(None, interval="?")),
    "closed df_rule": (CLOSED["df_rule"], lambda fit: closed_forms.table(None, df_rule="?")),
    "data set": (fiml.datasets.Name, lambda fit: fiml.datasets.load("?")),
}


@pytest.mark.parametrize("option", REFUSALS)
def test_the_annotated_choices_are_those_that_are_checked(option, fit):
    literal, call = REFUSALS[option]
    with pytest.raises(fiml.FimlError, match=r"'\?' is not known") as refusal:
        call(fit)
    checked = set(refusal.traceback[-1].locals["choices"])  # the message cuts a long list short
    if option == "missing":
        checked.add("pairwise")  # it is checked beforehand, against the estimator
    assert set(get_args(literal)) == checked


def arguments(function):
    parameters = inspect.signature(function).parameters.values()
    return {each.name for each in parameters if each.kind != each.VAR_KEYWORD} - {"self"}


def test_the_typed_keywords_are_those_that_are_taken():
    assert get_type_hints(choices.FitOptions) == {name: get_type_hints(fiml.fit)[name] for name in OPTIONS}
    assert choices.InvarianceOptions.__optional_keys__ == OPTIONS.keys() - {"group", "group_equal"}
    assert choices.ReadingOptions.__optional_keys__ == arguments(fiml.read) - {"data"}
    assert records.TableOptions.__optional_keys__ == arguments(fiml.Fit.table) | records.Keywords.__optional_keys__
    assert closed_forms.TableOptions.__optional_keys__ == arguments(closed_forms.table) - {"data", "x", "y"}
    passed_on = choices.CoverageOptions.__optional_keys__ - choices.SimulationOptions.__optional_keys__
    assert passed_on == arguments(fiml.simulate) - {"population", "methods"}


def test_the_typed_options_of_simulate_are_those_that_it_checks():
    with pytest.raises(fiml.FimlError, match="not an option") as refusal:
        fiml.simulate("y ~ 0.5*x", 25, unknown=1)
    assert choices.SimulationOptions.__optional_keys__ == set(refusal.traceback[-1].locals["known"])
