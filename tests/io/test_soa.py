"""What the Society of Actuaries' files say about themselves, on made-up tables."""

import csv
import io

import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import mortglm as mg

pytestmark = pytest.mark.filterwarnings("error::mortglm.DataWarning")


def q(age):
    return round(4e-5 * 1.095**age, 6)


RATES = {age: [q(age)] for age in range(30, 101)}


def select(period, ages=range(20, 71)):
    return {x: [q(x + t) * (0.9 - 0.02 * (period - t)) for t in range(period)] for x in ages}


def as_csv(*tables, name="Utopia - Female", kind="Annuitant Mortality", about="", **layout):
    """Write tables, each a dict from an age to its row, as the Society's CSV has them."""
    rows = [["Table Name:", name], ["Table Identity:", 0], ["Content Type:", kind]]
    rows += [["Table Description:", about], ["Comments:", layout.get("comments", "")]]
    for number, table in enumerate(tables, 1):
        first = layout.get("first_column", 1)
        columns = range(first, first + len(table[min(table)]))
        n_axes = min(2, len(columns))
        axes = {
            "AxisName": ["Age", layout.get("axis", "Duration")],
            "MinScaleValue": [min(table), columns[0]],
            "MaxScaleValue": [layout.get("last_age", max(table)), columns[-1]],
        }
        rows += [[], ["Table # ", number], ["Table Description:", about], ["Scaling Factor:", 0]]
        rows += [[f"Row, Column (if applicable)->{key}:", *axes[key][:n_axes]] for key in axes]
        rows += [[], ["Row\\Column", *columns]]
        rows += [[age, *(f"{value:.6f}" for value in row)] for age, row in table.items()]
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows)
    return text.getvalue()


@pytest.mark.parametrize(
    ("name", "about", "basis"),
    [
        ("Utopia, ANB", "", "nearest birthday"),
        ("Utopia", "Basis: Age Last Birthday.", "last birthday"),
        ("Utopia, AXB", "Basis: Age Next Birthday.", "next birthday"),
        ("Utopia", "Basis: Age Exact.", None),
        ("Utopia, ANB", "Basis: Age Last Birthday.", None),
    ],
)
def test_the_age_basis_travels_with_unchanged_ages(read, name, about, basis):
    frame = read(as_csv(RATES, name=name, about=about, comments="From an ALB table, monthly rates"))
    assert frame.attrs.get("age_basis") == basis
    assert frame["age"].tolist() == list(RATES)
    assert f"Table name: {name}" in frame.attrs["notes"]


def test_ages_that_were_moved_have_no_basis_to_move_again(read):
    frame = read(as_csv(RATES, name="Utopia, ANB"), age_basis="nearest")
    assert frame["age"][0] == 29.5
    assert "age_basis" not in frame.attrs


@pytest.mark.parametrize(
    "about",
    [
        "Weekly death rates",
        "Rates of mortality per month",
        "Smoker loading factors",
        "Ratios of actual to expected deaths",
        "Widows' Remarriage Table",
    ],
)
def test_a_table_that_says_it_is_something_else(read, about):
    text = as_csv(RATES, about=about)
    with pytest.raises(ValueError, match=r"not yearly probabilities.*content='qx'") as raised:
        read(text)
    assert "None" not in str(raised.value)
    assert read(text, content="qx")["qx"][0] == q(30)


def test_words_in_the_account_of_a_tables_making_do_not_count(read):
    assert "qx" in read(as_csv(RATES, about="Country: Utopia\nWe allowed for high lapse rates."))


def test_central_rates(read):
    text = as_csv(RATES, about="Central death rates")
    with pytest.raises(ValueError, match="content='rate'"):
        read(text)
    assert read(text, content="rate")["rate"][0] == q(30)


def test_factors_that_do_not_say_so(read):
    with pytest.warns(mg.DataWarning, match="too high"):
        read(as_csv({age: [0.8] for age in range(30, 60)}))


def test_a_remedy_that_would_fail_is_not_named(read):
    with pytest.raises(ValueError, match="not mortality") as raised:
        read(as_csv({40: [12.5], 41: [14]}, kind="Claim Cost"))
    assert "content=" not in str(raised.value)


def test_rates_per_thousand(read):
    per_thousand = {age: [1000 * q(age)] for age in RATES}
    assert_allclose(read(as_csv(per_thousand, about="Rates per 1,000"))["qx"][0], q(30))


@pytest.mark.parametrize("radix", [1, 1000])
def test_survivors(read, radix):
    text = as_csv({age: [radix * (1 - age / 100)] for age in range(100)})
    with pytest.raises(ValueError, match="content='lx'"):
        read(text)
    assert read(text, content="lx")["lx"][50] == radix / 2


def test_a_generation_table_is_by_cohort(read):
    survivors = {age: [1 - age / 100, 1 - age / 110] for age in range(100)}
    text = as_csv(survivors, name="Generation table", axis="Year", first_column=1950)
    frame = read(text, content="lx")
    assert frame.iloc[-1][["cohort", "age", "year"]].tolist() == [1951, 99, 2050]


@pytest.mark.parametrize("period", [5, 10, 25])
@pytest.mark.parametrize("by_issue_age", [True, False])
def test_ultimate_rates_come_at_their_attained_ages(read, period, by_issue_age):
    ultimate = {age: [q(age + period * by_issue_age)] for age in range(20, 71)}
    frame = read(as_csv(select(period), ultimate)).query(f"duration > {period}")
    assert frame["qx"].tolist() == [q(age) for age in frame["age"]]


@pytest.mark.parametrize(
    ("end", "message"),
    [
        ("\n61,0.0", "truncated"),
        ("\n61", "truncated"),
        ("Table # ,2\n", "truncated"),
        ("Row\\Column,1\n", "truncated"),
    ],
)
def test_a_download_that_stops_within_a_table(read, end, message):
    text = as_csv(select(3), RATES)
    with pytest.raises(ValueError, match=message):
        read(text[: text.rindex(end) + len(end)])


def test_a_download_that_stops_between_rows_or_tables(read):
    text = as_csv(select(3), RATES, about="Maximum Ultimate Age: 100")
    with pytest.warns(mg.DataWarning, match="Table 2 stops at age 99, but is said to run to 100"):
        read(text[: text.rindex("100,")])
    with pytest.warns(mg.DataWarning, match="only select"):
        read(text[: text.index("Table # ,2")])


@pytest.mark.parametrize(("last_rate", "about"), [(1, ""), (0.4, "Maximum Age: 100")])
def test_an_axis_that_is_stated_too_long(read, last_rate, about):
    assert len(read(as_csv(RATES | {100: [last_rate]}, about=about, last_age=120))) == len(RATES)


def test_improvement_scales(read):
    by_age = read(as_csv({109: [0.01], 110: [-0.002]}, kind="Projection Scale"))
    assert by_age.to_dict("list") == {"age": [109, 110], "improvement": [0.01, -0.002]}
    scale = {60: [0.01, 0.02], 61: [-0.01, 0]}
    text = as_csv(scale, kind="Projection Scale", axis="Year", first_column=2030)
    assert read(text).to_dict("list") == {
        "year": [2030, 2030, 2031, 2031],
        "age": [60, 61, 60, 61],
        "improvement": [0.01, -0.01, 0.02, 0],
    }
    assert_frame_equal(read(text, content="improvement"), read(text))
    with pytest.warns(mg.DataWarning, match="no calendar years"):
        read(as_csv(scale, kind="Projection Scale", axis="Year"))


def test_a_scale_that_writes_a_fall_as_negative(read):
    scale = {age: [-0.02] for age in range(60, 70)}
    text = as_csv(scale, kind="Projection Scale", comments="A negative value is a reduction.")
    with pytest.warns(mg.DataWarning, match="Changed the signs"):
        frame = read(text)
    assert set(frame["improvement"]) == {0.02}
    assert_frame_equal(read(text, units={"improvement": -1}), frame)


def test_a_scale_of_another_kind(read):
    text = as_csv({60: [0.03], 61: [0.02]}, kind="Projection Scale", about="Exponential trend")
    with pytest.raises(ValueError, match="content='improvement'"):
        read(text)
    assert read(text, content="improvement")["improvement"].tolist() == [0.03, 0.02]


def test_a_damaged_cell_is_named_by_its_line_in_the_file(read):
    text = as_csv(select(3), RATES).replace(f"\n90,{q(90):.6f}", "\n90,lost")
    line = text.split("\n").index("90,lost") + 1
    with pytest.raises(ValueError, match=f"Line {line}: 'lost'.*replace="):
        read(text)
    assert read(text, replace={"qx": {"lost": None}})["qx"].isna().sum() == 1
    assert read(text, skip_lines=[line])["qx"].notna().all()
