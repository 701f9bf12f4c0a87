import numpy as np
import pandas as pd
import pytest

import mortglm as mg

pytestmark = pytest.mark.filterwarnings("error::mortglm.DataWarning")

AGES = ("0", "1-4", "5-109", "110+")
STAMP = "\tLast modified: 01 Jan 2020; Methods Protocol: v6 (2017)"
LIFE_TABLE = "Year Age mx qx ax lx dx Lx Tx ex\n2000 110+ 0.5 1.0 2.0 10 10 20 20 2.00\n"


def text(what="Deaths (period 5x1)", country="Utopia", years=(2000, 2001), ages=AGES, scale=1):
    """A made-up file, in which women have 1, 2, 3... times `scale`, and men twice that."""
    lines = [f"{country}, {what}, {STAMP}", ""] if what else []
    lines.append("  Year     Age     Female     Male     Total")
    for n, (year, age) in enumerate(((year, age) for year in years for age in ages), 1):
        lines.append(f"  {year}  {age}  {n * scale:.2f}  {2 * n * scale:.2f}  {3 * n * scale:.2f}")
    return "\n".join(lines) + "\n"


def exposures(**options):
    return text("Exposure to risk (period 5x1)", scale=100, **options)


@pytest.fixture
def read(tmp_path):
    def read(*texts, names=("a.txt", "b.txt", "c.txt"), encoding="utf-8", **options):
        paths = [tmp_path / name for name in names[: len(texts)]]
        for path, content in zip(paths, texts, strict=True):
            path.write_bytes(content.encode(encoding))
        return mg.read_hmd(*paths, **options)

    return read


def test_deaths_join_exposures(read, denmark):
    deaths = np.r_[1:9, 2:17:2].astype(float)
    expected = pd.DataFrame(
        {
            "sex": ["female"] * 8 + ["male"] * 8,
            "year": ([2000] * 4 + [2001] * 4) * 2,
            "age": [0, 1, 5, 110] * 4,
            "width": [1, 4, 105, np.inf] * 4,
            "deaths": deaths,
            "exposure": 100 * deaths,
        }
    )
    frame = read(exposures(), text())
    pd.testing.assert_frame_equal(frame, expected)
    assert frame.dtypes[:4].equals(denmark.dtypes[:4])


def test_total_only_on_request(read):
    sums = read(text(), total=True).groupby("sex")["deaths"].sum()
    assert sums.to_dict() == {"female": 36, "male": 72, "total": 108}


@pytest.mark.parametrize(
    ("change", "encoding"),
    [
        (lambda t: t.replace("\n", "\r\n"), "utf-8-sig"),
        (lambda t: t.replace("\n", "\r"), "utf-16"),
        (lambda t: t.replace("  ", "\t"), "utf-16-be"),
        (lambda t: t.replace("110+", "110"), "utf-8"),
        (lambda t: t.replace("Utopia", "Québec"), "cp1252"),
        (lambda t: t.replace("Utopia", "00.全国"), "shift_jis"),
        (lambda t: "My cohort exposures\n" + t.replace("\n", "\n\n").rstrip(), "utf-8"),
    ],
)
def test_the_way_it_was_saved_does_not_matter(read, change, encoding):
    pd.testing.assert_frame_equal(read(change(text()), encoding=encoding), read(text()))


def test_a_file_cut_to_younger_ages_has_no_open_group(read):
    assert (read(text(ages=(98, 99, 100)))["width"] == 1).all()


def test_dots_are_missing(read):
    frame = read(text().replace("1.00  2.00  3.00", ".  2.00  ."))
    assert frame["deaths"].isna().tolist() == [True] + [False] * 15


def test_change_of_territory_counts_once(read):
    years = (1958, "1959-", "1959+")
    frame = read(text("Population size (1-year)", years=years, ages=[0])).query("sex == 'female'")
    assert frame[["year", "population", "population_before"]].to_numpy().tolist() == [
        [1958, 1, 1],
        [1959, 3, 2],
    ]


def test_population_has_one_more_year_without_a_warning(read):
    frame = read(text(), text("Population size", years=(2000, 2001, 2002)))
    assert set(frame.loc[frame["deaths"].isna(), "year"]) == {2002}


def test_periods_of_several_years(read):
    frame = read(text(years=("1998-1999", "2000-2004", "2005-2005"), ages=[0]))
    assert frame["year"].tolist()[:3] == [1998, 2000, 2005]
    assert frame["year_width"].tolist()[:3] == [2, 5, 1]


def test_cohort_file(read):
    frame = read(text("Death rates (cohort 5x1)", "Utopia, Total Population"))
    assert frame.loc[2, ["cohort", "age", "year", "rate"]].tolist() == [2000, 5, 2005, 3]


def test_lexis_triangles(read):
    body = "Year Age Cohort Female Male Total\n"
    body += "2000 0 2000 5 6 11\n2000 0 1999 1 2 3\n2000 110+ . 1 0 1\n"
    frame = read(f"Utopia, Deaths (Lexis triangle)\n{body}", f"Utopia, Exposure to risk\n{body}")
    np.testing.assert_array_equal(frame["cohort"], [2000, 1999, np.nan] * 2)
    assert frame["deaths"].tolist() == frame["exposure"].tolist() == [5, 1, 1, 6, 2, 0]


def test_births_have_no_age(read):
    frame = read("Utopia, Births (1-year)\nYear Female Male Total\n2000 5 6 11\n")
    assert frame.to_dict("list") == {
        "sex": ["female", "male"],
        "year": [2000] * 2,
        "births": [5, 6],
    }


def test_life_tables_stack_by_sex(read):
    women, men, both = (
        f"Utopia, Life tables (period 1x1), {sex}\n{LIFE_TABLE}"
        for sex in ("Females", "Males", "Total")
    )
    assert read(both)[["sex", "lx", "Lx"]].to_numpy().tolist() == [["total", 10, 20]]
    with pytest.warns(mg.DataWarning, match="total=True"):
        assert read(men, women, both)["sex"].tolist() == ["female", "male"]


def test_lost_title(read):
    bare = text(None)
    assert "rate" in read(bare, names=["UTO.Mx_5x1.txt"])
    assert "cohort" in read(bare, names=["cExposures_5x1.txt"])
    assert "deaths" in read(bare, exposures(), content="deaths")
    assert "exposure" in read(bare, bare, content=["deaths", "exposure"])
    assert read(LIFE_TABLE, names=["mltper_1x1.txt"])["sex"].tolist() == ["male"]
    for name in ("data.txt", "deaths_over_exposure.txt"):
        with pytest.raises(ValueError, match="content="):
            read(bare, names=[name])
    with pytest.raises(ValueError, match="says that it holds 'deaths'"):
        read(text(), content="rate")
    with pytest.raises(ValueError, match=r"for AUT, but .* for BEL"):
        read(bare, bare, names=["AUT.Deaths_5x1.txt", "BEL.Exposures_5x1.txt"])


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (exposures(country="Erewhon"), "for Utopia, but b.txt is for Erewhon"),
        (exposures(ages=(0, 1, 2)), "age 1 has width 4"),
        (exposures(years=["2000-2004"]), "year 2000 has width 1"),
        (text("Exposure to risk (cohort 5x1)"), "birth cohorts"),
        (text(), "count twice"),
    ],
)
def test_files_that_do_not_belong_together(read, other, message):
    with pytest.raises(ValueError, match=message):
        read(text(), other)


def test_doubtful_joins_warn(read):
    with pytest.warns(mg.DataWarning, match=r"8 have NaN for exposure \(year 2001\)"):
        assert read(text(), exposures(years=[2000]))["exposure"].isna().sum() == 8
    with pytest.warns(mg.DataWarning, match="different releases"):
        read(text(), exposures().replace("Jan 2020", "May 2024"))
    with pytest.warns(mg.DataWarning, match="swapped"):
        read(text(scale=1000), exposures())


def test_every_cut_within_the_last_year_is_noticed(read):
    whole = text().rstrip()
    for end in range(whole.index("2001") + 1, len(whole)):
        with pytest.raises(ValueError, match="truncated"):
            read(whole[:end])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("<!DOCTYPE html><title>Log in</title>", "saved login page"),
        ("", "empty"),
        ("PK\x03\x04", "archive"),
        ("year,age,deaths\n2000,0,1\n", "read_table"),
        (text().replace("4.00  6.00", "4,00  6.00"), "line 5: '4,00'"),
        (text().replace("1-4", "04-Jan"), "line 5: '04-Jan'"),
        (text(years=(2000, 2000)), "line 8 repeats"),
        (text(years=("2000-", "2000+")), "'2000-' is not a valid"),
    ],
)
def test_bad_files(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_size_limit(tmp_path):
    with (tmp_path / "big.txt").open("wb") as file:
        file.truncate(100_000_001)
    with pytest.raises(ValueError, match="limit is 100 MB"):
        mg.read_hmd(tmp_path / "big.txt")


def test_every_real_layout_agrees_with_pandas(real_data):
    paths = [*(real_data / "hmd/other_layouts").iterdir(), *(real_data / "hmd/uk").iterdir()]
    assert len(paths) >= 12
    for path in paths:
        skip = 0 if "notitle" in path.name else 2
        raw = pd.read_csv(path, sep=r"\s+", skiprows=skip, na_values=".", dtype={"Year": str})
        raw = raw[~raw["Year"].str.endswith("-")]
        frame = mg.read_hmd(path).drop(columns="population_before", errors="ignore")
        expected = raw["ex"] if "ex" in raw else np.r_[raw["Female"], raw["Male"]]
        np.testing.assert_array_equal(frame.iloc[:, -1], expected, err_msg=path.name)
        assert np.isinf(frame["width"]).equals(frame["age"] == 110)


def test_belgium_keeps_its_missing_years(real_data):
    frame = mg.read_hmd(*(real_data / "hmd/belgium").iterdir())
    assert set(frame.loc[frame["deaths"].isna(), "year"]) == set(range(1914, 1919))
