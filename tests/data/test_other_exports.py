"""Files as R, Mplus, Qualtrics, Spark and older programs write them."""

import unicodedata

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
import rdata

import fiml
from tests.support import REFERENCE, assert_same, warnings_of

MODEL = "x4 ~ x7"


@pytest.fixture
def pupils(holzinger):
    return holzinger[["school", "sex", "x4", "x7"]]


def test_r_files_keep_their_types_and_missing_values():
    found = fiml.read(REFERENCE / "pupils.rds")
    np.testing.assert_allclose(found[["count", "coded"]].T, [[1, 2, np.nan, 4, 5, 3], [1, 2, np.nan, 2, 1, 1]])
    np.testing.assert_allclose(found.scaled, (found.score - found.score.mean()) / found.score.std())
    assert list(found.town.cat.categories) == ["Zürich", "Bern"] and found.grade.cat.ordered
    assert list(found[["passed", "town", "grade", "note"]].isna().sum()) == [1] * 4
    assert found.seen[1] == pd.Timestamp("2020-01-02")
    assert fiml.fit("passed ~ 1", REFERENCE / "pupils.rds").params["passed~1"] == pytest.approx(0.6)


def test_a_workspace_gives_the_frame_that_is_meant():
    path = REFERENCE / "workspace.RData"
    assert "'schools' was read" in fiml.fit("size ~ 1", path).notes[0]
    assert list(fiml.read(path, sheet="schools")) == ["size", "budget"]
    with pytest.raises(fiml.FimlError, match="'pupils' and 'schools'"):
        fiml.read(path)


def test_rarer_r_columns():
    found = fiml.read(REFERENCE / "odd.RData", sheet="odd")
    assert list(found.isna().sum()) == [1, 1] and list(found.id.dropna()) == [1, 2**53 + 1]
    with pytest.raises(fiml.FimlError, match="several columns named 'x'"):
        fiml.fit("x ~ 1", REFERENCE / "odd.RData")


@pytest.mark.parametrize("layout", ["spaces", "tabs", "commas", "wrapped", "with header", "xlsx"])
def test_a_file_without_a_header_takes_names(pupils, tmp_path, layout):
    data, path = pupils[["sex", "x4", "x7"]].iloc[::-1], tmp_path / "study.dat"
    rows = [[f"{value:9.6f}".replace("nan", "*") for value in row] for row in data.to_numpy()]
    separator = {"tabs": "\t", "commas": ","}.get(layout, " ")
    lines = [f"{a} {b}\n{c}" if layout == "wrapped" else separator.join([a, b, c]) for a, b, c in rows]
    path.write_text("\n".join(["sex x4 x7", *lines] if layout == "with header" else lines))
    if layout == "xlsx":
        data.to_excel(path := tmp_path / "study.xlsx", header=False, index=False)
    assert_same(fiml.fit(MODEL, path, names="sex x4 x7").table(), fiml.fit(MODEL, data).table(), rtol=1e-4)
    if layout != "with header":
        with pytest.raises(fiml.FimlError, match="names="):
            fiml.read(path)
    for wrong in (["x4", "x7"], ["a", "b", "x4", "x7"], ["a", "b", "c", "d", "x4", "x7"]):
        with pytest.raises(fiml.FimlError):
            fiml.fit(MODEL, path, names=wrong)


def test_a_first_row_with_text_can_be_data_and_years_can_be_headings(tmp_path):
    (path := tmp_path / "a.csv").write_text("m,1.5,2\nf,2.5,3\nm,1,4\n")
    with pytest.raises(fiml.FimlError, match="no header"):
        fiml.read(path)
    assert list(fiml.read(path, names="sex y1-y2")) == ["sex", "y1", "y2"]
    path.write_text("country,2019,2020\nPeru,2.5,3\nChad,1,4\n")
    assert list(fiml.read(path)) == ["country", "2019", "2020"]
    with pytest.raises(fiml.FimlError, match="name their columns themselves"):
        fiml.read(fiml.read(path), names=["a", "b", "c"])


@pytest.mark.parametrize(
    ("suffix", "headings"),
    [("csv", ["subject", "0.5", "1.5", "2.5"]), ("csv", ["subject", "-1", "0", "1"]), ("xlsx", [2001, 2002, 2005])],
)
def test_rising_numbers_are_headings(tmp_path, suffix, headings):
    rows = [[f"s{row}", row + 0.5, 2.0, 1.5][-len(headings) :] for row in range(5)]
    frame, path = pd.DataFrame(rows, columns=headings), tmp_path / f"wide.{suffix}"
    (frame.to_csv if suffix == "csv" else frame.to_excel)(path, index=False)
    assert list(found := fiml.read(path)) == list(map(str, headings)) and len(found) == 5


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_names_may_repeat_a_header_in_another_case(pupils, tmp_path, suffix):
    frame, path = pupils[["x4", "x7"]], tmp_path / f"study.{suffix}"
    (frame.to_csv if suffix == "csv" else frame.to_excel)(path, index=False)
    assert list(found := fiml.read(path, names="X4 X7")) == ["X4", "X7"] and len(found) == len(frame)


@pytest.mark.parametrize("labelled", [True, False])
def test_a_covariance_matrix_given_as_rows_draws_a_warning(holzinger, tmp_path, labelled):
    holzinger.filter(regex="^x").cov().round(3).to_csv(tmp_path / "cov.csv", index=labelled)
    with pytest.warns(fiml.FimlWarning, match="SummaryStatistics"):
        fiml.fit(MODEL, tmp_path / "cov.csv")


@pytest.mark.parametrize("spelling", ["Pasteur.", "PASTEUR", "\uff30asteur"])
def test_a_level_spelt_in_two_ways_is_refused(pupils, spelling):
    with pytest.raises(fiml.FimlError, match="Spell each level in one way"):
        fiml.fit("x4 ~ school", pupils.assign(school=[spelling, *pupils.school[1:]]))


@pytest.mark.parametrize(("suffix", "labels"), [("csv", 2), ("csv", 1), ("xlsx", 1)])
def test_qualtrics_labels_are_passed_over(pupils, tmp_path, suffix, labels):
    data, path = pupils[["x4", "x7"]].assign(ResponseId="R_1"), tmp_path / f"survey.{suffix}"
    above = [["How well,\nin all?", "And now?", "Response ID"], ['{"ImportId":"QID1"}'] * 3][:labels]
    whole = pd.concat([pd.DataFrame(above, columns=data.columns), data])
    (whole.to_csv if suffix == "csv" else whole.to_excel)(path, index=False)
    fit = fiml.fit(MODEL, path)
    assert_same(fit.table(), fiml.fit(MODEL, data).table())
    assert "Qualtrics" in fit.notes[0] and len(fiml.read(path)) == len(data)


def test_parquet_partitions_are_columns_and_a_saved_index_is_not(pupils, tmp_path):
    data = pupils[pupils.x4 > 1].replace({"Pasteur": "St Jean/Zürich"})
    data.to_parquet(tmp_path / "parts", partition_cols=["school", "sex"])
    (tmp_path / "parts" / "_SUCCESS").touch()
    fits = [fiml.fit("x4 ~ x7 + sex", source, group="school") for source in (tmp_path / "parts", data)]
    assert_same(*(fit.table() for fit in fits))
    data.to_csv(tmp_path / "indexed.csv")
    for source in (tmp_path / "parts", pd.read_csv(tmp_path / "indexed.csv")):
        assert sorted(fiml.missingness(source).coverage) == ["sex", "x4", "x7"]


def test_an_arrow_dictionary_keeps_its_order(airquality):
    data = airquality.assign(heat=pd.cut(airquality.Temp, [0, 72, 83, 120], labels=["low", "medium", "high"]))
    arrow = pa.Table.from_pandas(data).to_pandas(types_mapper=pd.ArrowDtype)
    assert_same(fiml.fit("Ozone ~ heat", arrow).table(), fiml.fit("Ozone ~ heat", data).table())


def test_impossible_dates_spoil_only_their_own_column(tmp_path):
    frame = pd.DataFrame({"y": [1.0, 2, 4], "far": [0, 1.38e10, 3e11], "near": 1.38e10})
    pyreadstat.write_sav(frame, str(tmp_path / "a.sav"), variable_format={"far": "DATE11", "near": "DATE11"})
    assert "'far' holds dates" in fiml.fit("y ~ 1", tmp_path / "a.sav").notes[0]
    assert str(fiml.read(tmp_path / "a.sav").near[0]).startswith("2020")


def test_old_stata_files_in_either_encoding(tmp_path):
    frame = pd.DataFrame({"town": ["Zürich", "Genève"]})
    frame.to_stata(tmp_path / "windows.dta", version=117, write_index=False)
    pyreadstat.write_dta(frame, str(tmp_path / "utf8.dta"), version=13)
    assert [list(fiml.read(path).town) for path in tmp_path.iterdir()] == [["Zürich", "Genève"]] * 2


def test_spellings_of_groups_clusters_and_columns(pupils):
    data = pupils.replace({"Pasteur": "Zürich"}).rename(columns={"x7": unicodedata.normalize("NFD", "zähl")})
    data.loc[[5, 9], "school"] = [unicodedata.normalize("NFD", "Zürich"), " Zürich "]
    assert set(fiml.fit("x4 ~ zähl", data, group="school").table().group) == {"Zürich", "Grant-White"}
    data.loc[:30, "school"] = "zürich"
    with pytest.warns(fiml.FimlWarning, match="'zürich' and 'Zürich' differ only in letter case"):
        fiml.fit("x4 ~ zähl", data, group="school")
    with pytest.warns(fiml.FimlWarning, match="clusters 'C0' and 'c0' differ"):
        fiml.fit(MODEL, pupils.assign(room=["C0", *(f"c{row % 40}" for row in range(300))]), cluster="room")


@pytest.mark.parametrize(("stored", "name"), [("image.RData", ".RData"), ("list.rds", "study.dat")])
def test_r_columns_of_any_class_beside_objects_that_are_no_data(tmp_path, stored, name):
    (path := tmp_path / name).write_bytes((REFERENCE / stored).read_bytes())
    with pytest.warns(fiml.FimlWarning, match="'answer' holds 9, labelled \"Don't know\""):
        found = fiml.read(path)
    assert list(found) == ["rank", "y", "x", "named", "wait", "answer"]
    np.testing.assert_array_equal(found[["rank", "y", "wait"]][:3], [[6, 1.5, 1], [5, 2, 2], [4, np.nan, 3]])
    assert "Value labels" in fiml.fit("y ~ answer", path, na_values=9).notes[0]


@pytest.mark.parametrize(("header", "encoding", "words"), [("CP1251", "cp1251", "мж"), ("UTF-8", "cp1252", "äö")])
def test_r_text_in_the_encoding_of_the_machine_that_wrote_it(tmp_path, header, encoding, words):
    rdata.write_rds(path := tmp_path / "a.rds", pd.DataFrame({"sex": ["?", "!"]}, dtype=object), compression=None)
    content = path.read_bytes().replace(b"\0\0\0\5UTF-8", len(header).to_bytes(4) + header.encode(), 1)
    for old, new in zip(b"?!", words.encode(encoding), strict=True):  # the same cells, without their mark as ASCII
        content = content.replace(b"\0\4\0\t\0\0\0\1" + bytes([old]), b"\0\0\0\t\0\0\0\1" + bytes([new]))
    path.write_bytes(content)
    assert list(fiml.read(path).sex) == list(words)


def test_a_frame_that_holds_rs_signalling_na(pupils):
    values = pupils.x4.to_numpy(copy=True)
    values.view(np.uint64)[:5] = 0x7FF00000000007A2
    assert fiml.fit(MODEL, pupils.assign(x4=values)).converged


def test_no_part_of_a_parquet_folder_is_lost_in_silence(pupils, tmp_path):
    pupils.assign(site=["a", "", None] * 100 + ["a"]).to_parquet(tmp_path / "parts", partition_cols=["site"])
    pupils[:10].to_parquet(tmp_path / "parts" / "site=a" / "more.parquet.gzip")
    pupils[:5].to_parquet(tmp_path / "parts" / "site=a" / "000000_0")
    pupils[:0].to_parquet(tmp_path / "parts" / "_common_metadata")
    assert len(fiml.read(tmp_path / "parts")) == len(pupils) + 15
    (tmp_path / "parts" / "2024").mkdir()
    pupils.to_parquet(tmp_path / "parts" / "2024" / "a.parquet")
    with pytest.warns(fiml.FimlWarning, match="Parquet files in '2024' were not read"):
        fiml.fit(MODEL, tmp_path / "parts")


def test_question_texts_of_many_lines(pupils, tmp_path):
    data = pupils[["x4", "x7"]]
    above = pd.DataFrame([["Read this.\n\n" * 90] * 2, ['{"ImportId":"QID1"}'] * 2], columns=data.columns)
    pd.concat([above, data]).to_csv(tmp_path / "a.csv", index=False)
    assert_same(fiml.fit(MODEL, tmp_path / "a.csv").table(), fiml.fit(MODEL, data).table())


@pytest.mark.parametrize(("content", "told"), [("#REF!", "holds #REF!"), ("=A5*2", "no saved result"), ("#N/A", "")])
def test_broken_formulas_are_told_of_in_the_columns_that_are_used(pupils, tmp_path, content, told):
    book = openpyxl.Workbook()
    sheet = book.create_sheet("data")
    for row in [["x4", "x7", "sex"], *pupils[["x4", "x7", "sex"]].dropna().to_numpy().tolist()]:
        sheet.append([None, *row])
    sheet["C5"] = content
    book.save(tmp_path / "a.xlsx")
    found = warnings_of(fiml.fit, MODEL, tmp_path / "a.xlsx")
    assert len(found) == bool(told) and all("'x7' has 1 cell" in text and told in text for text in found)
    assert fiml.fit("x4 ~ sex", tmp_path / "a.xlsx").caveats == []


@pytest.mark.parametrize(
    ("names", "columns"),
    [
        ("t1y1-t1y2", "t1y1 t1y2"),
        ("t1y9 - T1Y10", "t1y9 t1y10"),
        ("y1a-y2a", "y1a y2a"),
        ("pre-post a1-b2", "pre-post a1-b2"),
    ],
)
def test_lists_of_names(tmp_path, names, columns):
    (tmp_path / "a.dat").write_text("1 2\n3 4\n")
    assert list(fiml.read(tmp_path / "a.dat", names=names)) == columns.split()
