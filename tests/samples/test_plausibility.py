"""Each mistake is named, its remedy gives the right answer, and good data draw no warning."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import mortglm as mg
from mortglm import _messages as msg
from tests.catalogue import DENMARK, EXAMPLES, SQUARE, STANDARD

MEN = DENMARK.query("sex == 'male' and year >= 2008 and 60 <= age <= 89")
MEN = MEN.assign(qx=MEN.deaths / MEN.alive, mx=MEN.rate, y=MEN.rate)
YOUNG = DENMARK.query("sex == 'male' and year == 2012 and 20 <= age <= 45")
E = {"exposure": "exposure"}


def plausibility_warnings(call, *args, **options):
    with msg.collect_warnings() as notes:
        call(*args, **options)
    return [note for note in notes if note.kind.startswith("implausible")]


# The left side, the changes to the data, the keywords, the word that confirms, and the message.
MISTAKES = {
    "q as rate": ("qx", {}, {}, "rate", 'pass family="binomial"'),
    "rate as q": ("mx", {}, {"family": "binomial"}, "rate", "leave out family="),
    "named rate": ("rate", {}, E, "deaths", "pass exposure=None"),
    "unnamed rate": ("y", {}, E, "deaths", "pass exposure=None"),
    "computed rate": ("I(deaths / exposure)", {}, E, "deaths", "pass exposure=None"),
    "rate per 1000": ("rate_1000", {"rate_1000": MEN.rate * 1000}, E, "deaths", "like rates"),
    "logged": ("deaths", {"e": np.log(MEN.exposure)}, {"exposure": "e"}, "exposure", "like a log"),
    "logged in place": ("deaths", {"exposure": np.log(MEN.exposure)}, E, "exposure", "offset="),
    "twice": ("deaths", {"o": np.log(MEN.exposure)}, E | {"offset": "o"}, "exposure", "twice"),
    "thousands": ("deaths", {"exposure": MEN.exposure / 1000}, E, "exposure", "thousands"),
    "swapped": ("exposure", {}, {"exposure": "deaths"}, "exposure", "swapped"),
    "person-days": (
        "deaths",
        {"days": MEN.exposure * 365},
        {"exposure": "days"},
        "exposure",
        "365",
    ),
    "days": ("deaths", {"age": MEN.age * 365}, E, "age", "in days"),
    "months": ("deaths", {"age": MEN.age * 12}, E, "age", "in months"),
    "births": ("deaths", {"age": 2012 - MEN.age}, E, "age", "calendar years"),
    "code": ("deaths", {"age": MEN.age.replace(89, 999)}, E, "age", "a code"),
    "dates": ("deaths", {"year": MEN.year * 10000 + 101}, E, "year", "// 10000"),
    "two digits": ("deaths", {"year": (MEN.year - 10) % 100}, E, "year", "two digits"),
}


@pytest.mark.parametrize("mistake", MISTAKES)
@pytest.mark.parametrize(("model", "right"), [(mg.Makeham, "age + year"), (mg.LeeCarter, "1")])
def test_a_mistake_is_named_and_can_be_confirmed(model, right, mistake):
    left, changes, options, word, text = MISTAKES[mistake]
    call = model.from_formula, f"{left} ~ {right}", MEN.assign(**changes)
    (note,) = plausibility_warnings(*call, **options)
    assert text in note.text
    assert f'confirm="{word}"' in note.remedy
    assert not plausibility_warnings(*call, **options, confirm=word)


@pytest.mark.parametrize("name", EXAMPLES)
def test_every_model_looks_for_mistakes_and_finds_none_in_good_data(name):
    example = EXAMPLES[name]
    assert not plausibility_warnings(example.build)
    left, right = example.formula.split("~")
    misnamed = example._replace(formula=f"qx ~{right}", data=example.data.eval(f"qx = {left}"))
    assert len(plausibility_warnings(misnamed.build)) == 1


def test_the_other_ways_in_warn_once():
    year = MEN.query("year == 2012")
    logged = np.log(year.exposure)
    wide = MEN.pivot(index="age", columns="year")
    for notes in [
        plausibility_warnings(mg.Gompertz, year.deaths, sm.add_constant(year.age), exposure=logged),
        plausibility_warnings(mg.LeeCarter.from_matrices, wide["deaths"], np.log(wide["exposure"])),
        plausibility_warnings(mg.compare_laws, year, exposure=logged),
    ]:
        assert ["offset=" in note.text for note in notes] == [True]


def test_refits_do_not_repeat_the_warning():
    with pytest.warns(mg.DataWarning, match="thousands"):
        model = mg.Gompertz.from_formula("deaths ~ age + year", MEN, exposure=MEN.exposure / 1000)
    assert not plausibility_warnings(mg.stability, model.fit(), ages=[(60, 70), (70, 80)])


def test_one_group_with_a_mistake_is_not_lost_among_the_rest():
    data = MEN.assign(exposure=MEN.exposure / np.where(MEN.year == 2010, 1000, 1))
    first = data.index[data.year == 2010][0]
    with pytest.warns(mg.DataWarning, match=f"in rows {first}, .*thousands"):
        mg.fit_groups(mg.Gompertz, "deaths ~ age", data, "year", **E)


def test_mistakes_that_only_the_values_show():
    (note,) = plausibility_warnings(
        mg.Gompertz.from_formula, "y ~ age", YOUNG.eval("y = 1000 * rate").query("y<2")
    )
    assert "per 1,000" in note.text
    table = mg.LifeTable.from_rates(STANDARD.loc[:100]).to_frame().reset_index()
    table = pd.DataFrame({"age": table["age"], "y": table["qx"]})
    assert (
        "probabilities" in plausibility_warnings(mg.Gompertz.from_formula, "y ~ age", table)[0].text
    )


def test_a_mistake_stays_in_the_summary_and_a_confirmation_in_the_file(tmp_path):
    days = MEN.query("year == 2012").eval("age = age * 365")
    with pytest.warns(mg.DataWarning, match="in days"):
        res = mg.Gompertz.from_formula("deaths ~ age", days, **E).fit()
    assert "in days" in " ".join(str(res.summary()).split())
    mg.Gompertz.from_formula("deaths ~ age", days, confirm=["age"], **E).fit().save(tmp_path / "f")
    assert "in days" not in " ".join(str(mg.load(tmp_path / "f").summary()).split())
    with pytest.raises(ValueError, match="confirm must be one of"):
        mg.Gompertz.from_formula("deaths ~ age", days, confirm=True, **E)


def test_what_must_be_refused_names_the_mistake():
    small = MEN.assign(deaths=MEN.deaths // 400, exposure=MEN.exposure / 4000)
    for left, data, options, text in [
        ("deaths", small, {"exposure": np.log(small.exposure)}, "logarithm"),
        ("exposure", MEN.eval("deaths = deaths // 400"), {"exposure": "deaths"}, "swapped"),
        ("alive", MEN, {"exposure": "deaths", "family": "binomial"}, "swapped"),
        ("np.log(rate)", MEN, {}, "np.exp"),
    ]:
        with pytest.raises(ValueError, match=text):
            mg.Gompertz.from_formula(f"{left} ~ age", data, **options)


def test_r_s_power_is_caught_in_every_formula():
    year = MEN.query("year == 2012")
    for model, formula, options in [
        (mg.Gompertz, "deaths ~ age + I(age^2)", {}),
        (mg.Gompertz, "deaths ~ age + age^2", {}),
        (mg.Makeham, "deaths ~ age", {"makeham": "I(age^2)"}),
        (mg.Brass, "deaths ~ 1", {"slope": "I(age^2)", "standard": "standard"}),
    ]:
        (note,) = plausibility_warnings(model.from_formula, formula, year, **E, **options)
        assert "I(age ** 2)" in note.text
    for model, formula, options in [
        (mg.Gompertz, "deaths ~ I(age^2)", {"integration": "exact"}),
        (mg.Gompertz, "deaths ~ (age + year)^2", {}),
        (mg.Gompertz, "I(exposure^2) ~ age", {}),
        (mg.LeeCarter, "deaths ~ 1", {"beta": "age + I(age^2)"}),
        (mg.Surface, "deaths ~ 1", {"predictor": "a[age] + k[year] * age^2"}),
        (mg.Surface, "deaths ~ 1", {"predictor": "a[age] + k[year] * (age^2)"}),
    ]:
        with msg.collect_warnings(), pytest.raises(ValueError, match=r"written \*\*"):
            model.from_formula(formula, SQUARE, **E, **options)
    assert not plausibility_warnings(
        mg.Gompertz.from_formula, "deaths ~ I((age > 70) ^ (age > 80))", year, **E
    )

    square = "deaths ~ age + I(age ** 2)"
    right = smf.glm(square, year, exposure=year.exposure, family=sm.families.Poisson()).fit()
    assert_allclose(mg.Gompertz.from_formula(square, year, **E).fit().aic, right.aic)


def test_lives_as_rows_are_noticed_and_counting_them_gives_the_truth():
    rng, count = np.random.default_rng(1), 4000
    age = rng.uniform(50, 80, count)
    life = np.log1p(0.1 * rng.exponential(size=count) / (2e-5 * np.exp(0.1 * age))) / 0.1
    lives = pd.DataFrame({"age": age, "time": np.minimum(life, 25), "died": life < 25})
    for options in [
        {"exposure": "time", "width": "time", "integration": "exact"},
        {"exposure": 1, "width": "time", "family": "binomial"},
        {"exposure": "time"},
    ]:
        (note,) = plausibility_warnings(mg.Gompertz.from_formula, "died ~ age", lives, **options)
        assert "mg.split_records" in note.text

    planned = rng.uniform(1, 20, count)  # a span that does not end with the death is right
    fixed = lives.assign(width=planned, died=life < planned)
    assert not plausibility_warnings(
        mg.Gompertz.from_formula, "died ~ age", fixed, exposure=1, family="binomial"
    )
    dead = lives.assign(last=age + life).query("last < 119")
    assert not plausibility_warnings(
        mg.RelativeHazard.from_lifetimes, "last ~ 1", dead, standard=STANDARD, entry="age"
    )

    cells = mg.split_records(lives.assign(birth=2000 - age, entry=2000.0, exit=2000 + lives.time))
    with msg.collect_warnings() as notes:
        res = mg.Gompertz.from_formula("deaths ~ age + year", cells, integration="exact", **E).fit()
    assert not notes
    assert abs(res.params["age"] - 0.1) < 3 * res.bse["age"] < 0.01


@pytest.mark.parametrize("size", [1e-5, 1e-3, 1, 1e4])
def test_portfolios_of_any_size_draw_no_warning(size):
    rng = np.random.default_rng(2)
    for youngest in (0, 20, 60, 90):
        data = DENMARK.query(f"year == 2012 and {youngest} <= age < {youngest + 30} and age < 99")
        data = data.assign(exposure=data.exposure * size, expected=data.deaths * size)
        data["deaths"] = rng.poisson(data.expected) + (data.age == youngest + 8)
        data["amount"], data["insured"] = data.deaths * 1e5, data.exposure * 1e5
        cases = [("expected", "exposure"), ("deaths", "exposure")]
        for left, exposure in cases + [("amount", "insured")] * (size > 1e-5):
            assert not plausibility_warnings(
                mg.Gompertz.from_formula, f"{left} ~ age", data, exposure=exposure
            )


def test_real_populations_draw_no_warning(real_data):
    for name in ("ISL", "JPN"):
        data = pd.read_csv(real_data / "countries" / f"{name}.csv.gz").query("exposure > 0")
        data = data.dropna().eval("rate = deaths / exposure")
        for ages in ("age <= 15", "age >= 0", "age >= 95"):
            assert not plausibility_warnings(
                mg.Gompertz.from_formula, "deaths ~ age", data.query(ages), **E
            )
            assert not plausibility_warnings(
                mg.Gompertz.from_formula, "rate ~ age", data.query(ages)
            )
