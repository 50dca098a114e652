"""One data set, saved in every way that people save it."""

import codecs
import contextlib
import gzip
import io
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fiml
from tests.support import assert_same, named, quietly, run_python

DATA = fiml.datasets.load("nhanes").rename(columns={"age": "âge"})
MODEL = "chl ~ bmi + âge"
CLEAN = DATA.to_csv(index=False)
TEXTS = {
    "plain": CLEAN,
    "tabs": DATA.to_csv(index=False, sep="\t"),
    "spaces": DATA.to_csv(index=False, sep=" ", na_rep="NA"),
    "aligned": DATA.to_string(index=False),
    "decimal commas": DATA.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": DATA.to_csv(index=False, decimal=","),
    "title": "Survey of 1997, wave 1\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n", 3) + "\n\n",
    "padded": CLEAN.replace(",", " ,  "),
    "index column": DATA.to_csv(),
    "R's row names": DATA.to_csv(index_label=False, sep=" ", na_rep="NA"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "sep line": "sep=;\n" + DATA.to_csv(index=False, sep=";"),
    **{code: DATA.to_csv(index=False, na_rep=code) for code in ("NA", "N/A", "NaN", ".", "#N/A", "NULL")},
}
BYTES = {
    **{name: text.encode() for name, text in TEXTS.items()},
    **{encoding: CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")},
    "big-endian": codecs.BOM_UTF16_BE + TEXTS["tabs"].encode("utf-16-be"),
    "gzip": gzip.compress(CLEAN.encode()),
}


def assert_read(data, **options):
    assert_same(fiml.fit(MODEL, data, **options).table(), fiml.fit(MODEL, DATA).table())


@pytest.mark.parametrize("name", BYTES)
def test_delimited_text(tmp_path, name):
    (tmp_path / "data.csv").write_bytes(BYTES[name])
    assert_read(tmp_path / "data.csv")
    assert_read(fiml.read(tmp_path / "data.csv"))


def workbook(path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["these data"]}).to_excel(book, sheet_name="Notes")
        DATA.to_excel(book, sheet_name="Data", startrow=2, na_rep="NA")


WRITERS = {
    "xlsx": workbook,
    "parquet": DATA.to_parquet,
    "sav": lambda path: pyreadstat.write_sav(
        DATA.fillna({"bmi": -99, "chl": 995}), path, missing_ranges={"bmi": [-99], "chl": [{"lo": 990, "hi": 999}]}
    ),
    "dta": lambda path: pyreadstat.write_dta(
        DATA.astype({"bmi": object}).fillna({"bmi": "a"}), path, missing_user_values={"bmi": ["a"]}
    ),
}


@pytest.mark.parametrize("extension", WRITERS)
def test_other_formats(tmp_path, extension):
    WRITERS[extension](tmp_path / f"data.{extension}")
    assert_read(tmp_path / f"data.{extension}")


def test_sas_special_missing_values(tmp_path):
    plain = DATA.rename(columns={"âge": "age"})
    pyreadstat.write_xport(plain, tmp_path / "data.xpt", file_format_version=5)
    content = (tmp_path / "data.xpt").read_bytes()
    assert content.count(b"." + bytes(7)) == 27
    (tmp_path / "data.xpt").write_bytes(content.replace(b"." + bytes(7), b"A" + bytes(7), 12))
    assert_same(fiml.fit("chl ~ bmi + age", tmp_path / "data.xpt").table(), fiml.fit("chl ~ bmi + age", plain).table())


@pytest.mark.parametrize(
    "convert",
    [
        pd.DataFrame.convert_dtypes,
        lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
        pl.from_pandas,
        lambda frame: frame.astype(object),
        lambda frame: frame.astype(str),
    ],
)
def test_frames(convert):
    assert_read(convert(DATA))


@pytest.mark.parametrize("code", [-99, -999, 9999])
def test_an_undeclared_code_is_fitted_as_given_with_a_warning(code):
    with pytest.warns(fiml.FimlWarning, match=rf"na_values=\[{code}\]"):
        fit = fiml.fit("chl ~ 1", DATA.fillna(code))
    assert fit.params["chl~1"] == pytest.approx(DATA.chl.fillna(code).mean())
    assert "na_values" in str(fit)
    assert_read(DATA.fillna(code), na_values=[code])
    assert_read(io.StringIO(DATA.fillna(code).to_csv()), na_values={"bmi": code, "chl": str(code)})


def test_likert_items_keep_their_codes(tmp_path):
    words = {1: "young", 2: "middle", 3: "old"}
    pyreadstat.write_sav(DATA, tmp_path / "data.sav", variable_value_labels={"âge": words})
    ordered = DATA.assign(âge=pd.Categorical(DATA["âge"].map(words), list(words.values()), ordered=True))
    for data in (tmp_path / "data.sav", ordered):
        assert_read(data)
        assert "'âge'" in fiml.fit(MODEL, data).notes[0]


def test_text_and_boolean_predictors_are_dummy_coded():
    data = DATA.assign(
        band=DATA["âge"].map({1: "a", 2: "b", 3: "c"}), high=(DATA.hyp == 2).astype("boolean").mask(DATA.hyp.isna())
    )
    fit = fiml.fit("chl ~ band", data)
    means = data.groupby("band").chl.mean()
    assert list(named(fit.table()).estimate[["chl~band[b]", "chl~band[c]"]]) == pytest.approx(
        list(means[1:] - means["a"])
    )
    assert "'a' as the reference" in str(fit)
    assert fiml.fit("chl ~ high", data).params["chl~high"] == pytest.approx(
        fiml.fit("chl ~ hyp", data).params["chl~hyp"]
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("22.7", "refused", 1), r"'bmi' holds 'refused' in row 2 \(line 3"),
        (CLEAN.replace("hyp", "bmi"), "2 columns named 'bmi'"),
        (CLEAN.replace("22.7", "22,7", 1), "Line 3 .* has 5 cells"),
        (CLEAN.replace("22.7", '"22.7', 1), "quote"),
        (CLEAN.replace("22.7", "inf", 1), "infinite"),
        (CLEAN.partition("\n")[2], "no header"),
        (CLEAN.partition("\n")[0], "no rows"),
        ("", "empty"),
    ],
)
def test_a_damaged_file_is_explained(text, message):
    with pytest.raises(fiml.FimlError, match=message):
        fiml.fit(MODEL, io.StringIO(text))


@pytest.mark.parametrize(("extension", "module"), [("parquet", "pyarrow.parquet"), ("sav", "pyreadstat")])
def test_an_absent_extra_gives_its_install_command(tmp_path, monkeypatch, extension, module):
    WRITERS[extension](tmp_path / f"data.{extension}")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(fiml.FimlError, match=f"pip install {module.partition('.')[0]}"):
        fiml.fit(MODEL, tmp_path / f"data.{extension}")


CELLS = st.sampled_from(
    ["x", "y", "1", "2", "3.5", "-4,5", "1e3", "NA", "", " ", '"', "é", "\0", "inf", "1e400", "sep=;"]
)
TABLES = st.tuples(st.sampled_from(",;\t |"), st.lists(st.lists(CELLS, min_size=1, max_size=3), max_size=8)).map(
    lambda parts: "\n".join(parts[0].join(row) for row in [["x", "y"], *parts[1]]).encode()
)


@settings(max_examples=500)
@given(st.one_of(st.binary(max_size=60), st.text(max_size=60).map(str.encode), TABLES))
def test_any_bytes_give_a_result_or_our_error(content):
    with contextlib.suppress(fiml.FimlError):
        assert isinstance(quietly(fiml.read, io.BytesIO(content)), pd.DataFrame)
    with contextlib.suppress(fiml.FimlError):
        assert quietly(fiml.fit, "x ~ 1", io.BytesIO(content)).n > 1


@settings(max_examples=100)
@given(
    st.lists(st.tuples(*[st.floats(-1e6, 1e6) | st.just(np.nan)] * 2), min_size=1, max_size=8),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ","), (" ", ".")]),
)
@pytest.mark.filterwarnings("ignore:.*If that is a code for missing values")
def test_numbers_survive_any_dialect(rows, dialect):
    frame = pd.DataFrame([(0.5, 0.25), *rows], columns=["x", "y"])
    text = frame.to_csv(index=False, sep=dialect[0], decimal=dialect[1], na_rep="NA")
    np.testing.assert_array_equal(fiml.read(io.StringIO(text)), frame)


PAST_THE_LIMITS = """
import io, resource, fiml, pandas, fiml.api.fitting
size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (size + 2**29, size + 2**29))
names = lambda count: " + ".join(f"x{i}" for i in range(count))
frame = pandas.DataFrame({f"x{i}": [1.0, 2.0, i] for i in range(100)} | {"y": [1, 2, 4]})
for model, data, options in [
    ("y ~ " + names(201), frame, {}),
    ("y ~ " + names(100), frame, {}),
    (names(5000) + " ~ " + names(5000), frame, {}),
    ("y ~ x0\\n" * 200_000, frame, {}),
    ("y ~ a*x0; b := " + "(" * 100_000 + "a" + ")" * 100_000, frame, {}),
    ("y ~ a0*x0;" + ";".join(f"a{i + 1} := a{i} + a{i}" for i in range(2000)), frame, {}),
    ("y ~ a*x0;" + "a > 0;" * 501, frame, {}),
    ("y ~ x0", pandas.DataFrame({"y": range(500), "x0": range(500), "g": range(500)}), {"group": "g"}),
    ("y ~ x0", io.StringIO("y,x0\\n" + "1," * 3_000_000), {}),
    ("y ~ x0", io.StringIO("y,x0" + ",a" * 30_000 + "\\n1,2"), {}),
]:
    try:
        fiml.fit(model, data, **options)
    except fiml.FimlError as error:
        print("limit" in str(error))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space through /proc")
def test_input_past_each_limit_is_refused_under_a_cap_on_memory():
    assert run_python(PAST_THE_LIMITS).split() == ["True"] * 10
