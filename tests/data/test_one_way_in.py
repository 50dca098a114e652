"""Every entry point reads a table alike, and what one of them warns of, the others do too."""

import io

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fiml
from fiml.cli import main
from fiml.data.formula_guard import guarded, unguarded
from fiml.programs.long_imputations import as_long
from tests.support import assert_same, normal_frame, quietly, warnings_of

CLEAN = normal_frame("xy", 96, seed=1).round(3).assign(y=lambda frame: frame.y.mask(frame.index % 7 == 0))
ANSWERS = (normal_frame(["q1", "q2", "q3"], 96, seed=2) + 3).round().clip(1, 5)
LEVELS = "level: 1\n y ~ x\nlevel: 2\n y ~~ y"


def as_file(frame, after=""):
    return io.BytesIO((frame.to_csv(index=False) + after).encode())


ENTRY_POINTS = {
    "fit": lambda data: fiml.fit("q1 ~ q2 + q3", data),
    "ordinal fit": lambda data: fiml.fit("q1 ~~ q2", data, ordered=True, estimator="wlsmv"),
    "from_estimates": lambda data: fiml.from_estimates("q1 ~ q2", data, {"q1~q2": 0.3}),
    "read": fiml.read,
    "missingness": fiml.missingness,
    "impute": lambda data: fiml.impute(data, m=1, seed=1),
    "impute categories": lambda data: fiml.impute(data, m=1, seed=1, ordered=["q1", "q2"]),
    "pool": lambda data: fiml.pool("q1 ~ q2", [data, data]),
}


@pytest.mark.parametrize("entry", ENTRY_POINTS)
@pytest.mark.parametrize(("code", "label"), [(-99, ""), (9, "Don't know"), (8, "ei osaa sanoa"), (6, "Refused")])
def test_an_undeclared_code_draws_one_warning_everywhere(tmp_path, entry, code, label):
    labels = {**{float(point): f"point {point}" for point in range(1, 6)}, **({code: label} if label else {})}
    data = ANSWERS.assign(q1=ANSWERS.q1.mask(ANSWERS.index % 9 == 0, code))
    pyreadstat.write_sav(data, str(tmp_path / "a.sav"), variable_value_labels={"q1": labels})
    told = [text for text in warnings_of(ENTRY_POINTS[entry], tmp_path / "a.sav") if "na_values" in text]
    assert len(told) == 1 and f"'q1' holds {code}" in told[0] and label in told[0]


@pytest.mark.parametrize("labels", [{1: "Never", 5: "Always"}, {1: "No", 2: "", 3: "Don't know", 4: "", 5: "Yes"}])
def test_sound_value_labels_draw_no_warning(tmp_path, labels):
    pyreadstat.write_sav(ANSWERS, str(tmp_path / "a.sav"), variable_value_labels={"q1": labels})
    assert fiml.fit("q1 ~ q2", tmp_path / "a.sav").caveats == []


@pytest.mark.parametrize("entry", ["fit", "ordinal fit", "read", "impute categories"])
def test_no_answer_at_the_end_of_an_ordered_category(entry):
    levels = ["never", "seldom", "often", "always", "Prefer not to say"]
    data = ANSWERS.assign(q1=pd.Categorical.from_codes(ANSWERS.q1.astype(int) - 1, levels, ordered=True))
    assert any("'Prefer not to say' at an end" in text for text in warnings_of(ENTRY_POINTS[entry], data))
    assert fiml.read(data, na_values=levels[-1]).q1.isna().sum() == (ANSWERS.q1 == 5).sum()


@pytest.mark.parametrize("code", [-99.9, 99999999])
def test_codes_match_in_single_precision(tmp_path, code):
    coded = CLEAN.fillna(code).astype("float32")
    coded.to_stata(tmp_path / "a.dta", write_index=False)
    for data in (coded, tmp_path / "a.dta"):
        assert fiml.read(data, na_values=code).y.isna().equals(CLEAN.y.isna())
        assert_same(fiml.fit("y ~ x", data, na_values=code).table(), fiml.fit("y ~ x", CLEAN).table(), rtol=1e-3)
    with pytest.warns(fiml.FimlWarning, match=r"na_values=\[-99.9\]"):
        fiml.fit("y ~ x", CLEAN.fillna(-99.9).astype("float32"))
    assert fiml.read({"id": [99999999, 100000000]}, na_values=99999999).id.isna().sum() == 1


def test_clusters_numbered_like_decimals_stay_apart(tmp_path):
    rooms = [f"{1 + room // 12}.{1 + room % 12}" for room in CLEAN.index // 4]
    CLEAN.assign(room=rooms).to_csv(path := tmp_path / "a.csv", index=False)
    assert list(fiml.read(path).room) == rooms
    assert (
        main(["impute", str(path), "-m", "2", "--seed", "1", "--cluster", "room", "-o", str(tmp_path / "i.csv")]) == 0
    )
    by_number = fiml.impute(CLEAN.assign(room=CLEAN.index // 4), m=2, seed=1, cluster="room")
    pooled = (quietly(fiml.pool, LEVELS, one, cluster="room").table() for one in (tmp_path / "i.csv", by_number))
    assert_same(*pooled)
    assert fiml.fit("y ~ room", path).table().rhs.str.startswith("room[").any()
    shifted = fiml.fit("y ~ x", path).sensitivity("y", [1], where={"room": "1.1"})
    assert shifted.attrs["sensitivity"]["values"] == CLEAN.y[:4].isna().sum()


def test_measurements_typed_with_unlike_decimals_stay_numbers():
    assert list(fiml.read(io.BytesIO(b"a,b\n2.5,1\n2.50,2\n3,3\n1.05,4\n")).a) == [2.5, 2.5, 3, 1.05]
    with pytest.warns(fiml.FimlWarning, match="'2.5' and '2.50' were read as one number"):
        fiml.read(io.BytesIO(b"a,b\n2.5,1\n2.50,2\n"))


@pytest.mark.parametrize("space", ["\xa0", "\u202f", "  ", " \u200b"])
def test_labels_that_look_the_same_are_the_same(space):
    plain = CLEAN.assign(site=[f"Site {row % 3}" for row in CLEAN.index])
    odd = plain.assign(site=plain.site.mask(plain.index > 80, plain.site.str.replace(" ", space)))
    for model, options in [("y ~ site", {}), ("y ~ x", {"group": "site"}), ("y ~ x", {"cluster": "site"})]:
        assert_same(*(quietly(fiml.fit, model, data, **options).table() for data in (plain, odd)))
    first, second = (fiml.impute(data, m=1, seed=1, group="site")[0].y for data in (plain, odd))
    assert first.equals(second)


@pytest.mark.parametrize(("odd", "words"), [("1.0", "one number written"), ("-99", "na_values")])
@pytest.mark.parametrize("option", ["group", "cluster"])
def test_doubtful_labels_of_groups_and_clusters(option, odd, words):
    data = CLEAN.assign(site=np.repeat(["1", "2", "3", odd], 24))
    for call in (
        lambda file: fiml.fit("y ~ x", file, **{option: "site"}),
        lambda file: fiml.impute(file, m=1, **{option: "site"}),
    ):
        assert sum(words in text for text in warnings_of(call, as_file(data))) == 1


@pytest.mark.parametrize("call", [fiml.missingness, lambda data: fiml.impute(data, m=1, seed=1)])
def test_a_stray_word_does_not_drop_a_column_in_silence(call):
    data = CLEAN.assign(x=CLEAN.x.astype(object).mask(CLEAN.index == 7, "#DIV/0!"), z=CLEAN.x**2)
    with pytest.warns(fiml.FimlWarning, match=r"'x' holds numbers but for '#DIV/0!', first in row 8 \(line 9"):
        call(as_file(data))


def test_numerals_that_may_be_codes_do_not_become_one_slope_in_silence():
    with pytest.warns(fiml.FimlWarning, match="'site' holds codes with leading zeros"):
        fiml.fit("y ~ site", as_file(CLEAN.assign(site=["006", "012", "170"] * 32)))
    typed = CLEAN.assign(site=["6", "12", "170"] * 32)
    assert "'site' holds numerals as text" in fiml.fit("y ~ site", typed).notes[0]
    assert fiml.fit("y ~ site", as_file(typed)).notes == []


@pytest.mark.parametrize("lines", [1, 100])
def test_empty_lines_are_not_people(lines):
    clean, padded = (fiml.impute(as_file(CLEAN, after), m=2, seed=1) for after in ("", ",\n" * lines))
    pd.testing.assert_frame_equal(clean[1], padded[1])
    with pytest.warns(fiml.FimlWarning, match="with no value at all"):
        assert len(fiml.impute(pd.read_csv(as_file(CLEAN, ",\n" * lines)), m=1)[0]) == len(CLEAN) + lines
    assert fiml.pool("y ~ x", as_file(as_long(clean, "posterior"), ",,,,\n" * lines)).n == len(CLEAN)
    curves = (fiml.fit("y ~ x", as_file(CLEAN, after)).sensitivity("y", [2]) for after in ("", ",\n" * lines))
    assert_same(*curves)


def test_people_who_lack_every_value_by_chance_are_imputed_quietly():
    data = normal_frame("xy", 200, seed=3, missing=0.25)
    assert data.isna().all(axis=1).any() and len(fiml.impute(as_file(data), m=1, seed=1)[0]) == 200


def test_stacked_imputations_are_not_imputed_again_in_silence():
    with pytest.warns(fiml.FimlWarning, match="several imputations"):
        fiml.impute(pd.concat([CLEAN.assign(Imputation_=number) for number in (1, 2)]), m=1)


@pytest.mark.parametrize("entry", ["fit", "read", "impute", "missingness"])
def test_a_sheet_of_data_that_have_none(entry):
    calls = {"fit": lambda **options: fiml.fit("y ~ x", CLEAN, **options)}
    with pytest.warns(fiml.FimlWarning, match="sheet= had no effect"):
        calls.get(entry, lambda **options: getattr(fiml, entry)(CLEAN, **options))(sheet="wave 2")


def test_pool_reads_a_long_file_with_the_options_of_fit(tmp_path):
    imputations = fiml.impute(CLEAN, m=3, seed=1)
    long, right = as_long(imputations, "posterior"), fiml.pool("y ~ x", imputations).table()
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        long[long[".imp"] < 3].to_excel(book, sheet_name="pilot", index=False)
        long.to_excel(book, sheet_name="final", index=False)
    long.iloc[:, :4].to_csv(tmp_path / "a.dat", sep=" ", header=False, index=False)
    assert_same(fiml.pool("y ~ x", tmp_path / "a.xlsx", sheet="final").table(), right)
    assert_same(fiml.pool("y ~ x", tmp_path / "a.dat", names=".imp .id x y").table(), right)


@given(st.text("'=+-@ a1", max_size=5))
def test_the_guard_against_formulas_comes_off_again(text):
    is_like_a_quotation = text.endswith("'") and text.count("'") == 1
    assert unguarded(guarded(text)) == text or is_like_a_quotation


def test_our_own_files_keep_labels_that_start_like_formulas(tmp_path):
    signs = pd.Categorical.from_codes(np.where(CLEAN.index % 10, CLEAN.index % 3, -1), ["-", "+", "++"], ordered=True)
    data = CLEAN.assign(**{"+grade": signs, "arm": ["+", "-"] * 48})
    data.to_parquet(tmp_path / "a.parquet")
    assert main(["impute", str(tmp_path / "a.parquet"), "-m", "2", "--seed", "1", "-o", str(tmp_path / "i.csv")]) == 0
    right = fiml.pool("y ~ `+grade` + arm", fiml.impute(data, m=2, seed=1)).table()
    fit = fiml.fit("y ~ x", data, group="arm")
    fit.save(tmp_path / "e.csv")
    for opened in (str, pd.read_csv):
        assert_same(fiml.pool("y ~ `+grade` + arm", opened(tmp_path / "i.csv")).table(), right)
        assert_same(fiml.from_estimates("y ~ x", data, opened(tmp_path / "e.csv"), group="arm").table(), fit.table())


def test_the_command_minds_its_flags_when_it_pools_a_file(tmp_path, capsys):
    long = as_long(fiml.impute(CLEAN, "ml", m=30, seed=1), "ml")
    long.drop(columns=".fiml").to_csv(tmp_path / "bare.csv", index=False)
    long.to_csv(tmp_path / "marked.csv", index=False)
    for name, flags, told in [
        ("bare", "--method ml", ""),
        ("marked", "--method posterior", "records"),
        ("marked", "-m 5", "--m had no effect"),
    ]:
        assert main(["impute", str(tmp_path / f"{name}.csv"), "--model", "y ~ x", *flags.split()]) == 0
        printed = capsys.readouterr()
        assert "within-between" in printed.out and told in printed.err


def test_weights_that_the_imputation_left_out():
    imputations = fiml.impute(CLEAN.assign(w=1 + CLEAN.index % 3), m=2, seed=1, variables=["x", "y"])
    for given_as in (imputations, as_file(as_long(imputations, "posterior"))):
        with pytest.warns(fiml.FimlWarning, match="The weights 'w' took no part"):
            fiml.pool("y ~ x", given_as, weights="w")


def test_imputations_print_as_a_summary():
    assert repr(fiml.impute(CLEAN, m=20, seed=1)).startswith("20 imputations of 96 rows and 2 columns")


def test_a_negative_standard_deviation_does_not_turn_a_correlation():
    with pytest.raises(fiml.FimlError, match="sds must not be negative"):
        fiml.SummaryStatistics([[1, 0.5], [0.5, 1]], n=50, names=["x", "y"], sds=[1, -2])
