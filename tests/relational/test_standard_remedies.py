"""An error about the standard gives a remedy that applies."""

import pandas as pd
import pytest

import mortglm as mg


@pytest.fixture(scope="module")
def denmark():
    return mg.datasets.load_denmark().query("60 <= age < 99")


def fit(standard, cells):
    keywords = {"exposure": "exposure", "standard": standard}
    return mg.RelativeHazard.from_formula("deaths ~ 1", cells, **keywords).fit()


def test_other_labels_and_later_years(denmark):
    fund = denmark.query("sex == 'male' and year == 2012")
    with pytest.raises(ValueError, match=r"lacks sex M\..*Its sex is female, male"):
        fit(denmark.query("year == 2012"), fund.assign(sex="M"))

    men = denmark.query("sex == 'male'")
    surface = mg.LeeCarterPoisson.from_formula("deaths ~ 1", men, exposure="exposure").fit()
    later = fund.assign(year=2015)
    with pytest.raises(ValueError, match=r"ends in 2012.*forecast\(steps\)"):
        fit(surface, later)
    forecast = surface.forecast(3)
    total = forecast.rates[2015].to_numpy() @ later["exposure"]
    assert fit(forecast, later).smr().loc["all", "expected"] == pytest.approx(total)


def test_lives_are_not_told_to_split_single_ages(rates):
    lives = pd.DataFrame({"entry": [80.0], "exit": [86.5], "died": [1]})
    with pytest.raises(ValueError, match=r"lacks ages? 8.*keep to what it covers\.$"):
        mg.RelativeHazard.from_records(
            "died ~ 1", lives, entry="entry", exit="exit", standard=rates.loc[:84]
        ).fit()


def test_several_standards_are_joined_in_a_frame(denmark):
    cells = denmark.query("year == 2012")
    tables = {sex: mg.LifeTable.from_frame(rows) for sex, rows in cells.groupby("sex")}
    for standard in (tables, list(tables.values())):
        with pytest.raises(ValueError, match="one long frame"):
            fit(standard, cells)

    frames = [table.to_frame().reset_index().assign(sex=sex) for sex, table in tables.items()]
    assert fit(pd.concat(frames), cells).smr().loc["all", "ratio"] == pytest.approx(1)


@pytest.mark.filterwarnings("error::mortglm.DataWarning")
def test_a_column_needs_no_term_in_age(portfolio):
    cells = portfolio(lambda rows: 0.8 * rows["reference"], years=(2000, 2010, 2020))
    ratio = cells["deaths"].sum() / (cells["exposure"] @ cells["reference"])
    for standard in ("reference", cells["reference"].to_numpy()):
        assert fit(standard, cells).smr().loc["all", "ratio"] == pytest.approx(ratio)
