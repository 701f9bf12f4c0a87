"""Formulas that are written as in R get a pointer, and what it points to works."""

import numpy as np
import pytest

import mortglm as mg
from tests.catalogue import DENMARK, POISSON, STANDARD

MEN = DENMARK.query("sex == 'male' and 70 <= age <= 85 and year >= 2005")
LIVES = mg.datasets.load_channing_house()
pytestmark = pytest.mark.filterwarnings("error::mortglm.DataWarning")


def build(side, data=MEN, model=mg.Gompertz, **options):
    return model.from_formula(f"deaths ~ {side}", data, **POISSON, **options)


@pytest.mark.parametrize(
    ("term", "pointer"),
    [
        ("s(age, bs='ps', k=9)", "ps(age)"),
        ("ti(age, year)", "ps(age, year)"),
        ("ns(age, df=4)", 'cr(age, df=4, constraints="center")'),
        ("poly(age, 2, raw=TRUE)", "age + I(age**2)"),
        ("factor(age)", "C()"),
        ("as.factor(age)", "C()"),
        ("log(age)", "np.log()"),
        ("cut(age, c(60, 80))", "C(np.digitize(age, [65, 80]))"),
        ("cut(age, 3)", "C(age // 5)"),
        ("strata(year)", "mg.fit_groups"),
        ("offset(log(exposure))", 'exposure="exposure"'),
        ("splines::ns(age, 3)", "::"),
        ("I(year %in% c(2005))", "np.isin"),
        ("(1 || year)", "random effects"),
        (".", "name each"),
        ("bs(age, df=4, include_intercept=TRUE)", "Write True"),
    ],
)
@pytest.mark.parametrize("place", ["law", "shape", "vector"])
def test_an_error_has_the_equivalent(term, pointer, place):
    s = log = 1.0  # noqa: F841  (a variable of the user's is no function)
    with pytest.raises(ValueError) as error:
        if place == "law":
            mg.Gompertz.from_formula(f"deaths ~ {term}", MEN, **POISSON)
        elif place == "shape":
            build("age", model=mg.Makeham, makeham=term)
        else:
            build("1", model=mg.LeeCarter, beta=term)
    assert pointer in str(error.value)


@pytest.mark.parametrize(
    "side",
    [
        'cr(age, df=4, constraints="center")',
        "C(np.digitize(age, [65, 80])) + age + year",
        "age * C(year)",
        "age + np.isin(year, [2005, 2006])",
        "0 + te(cr(age, 4), cr(year, 4))",
        "age + I((year == 2005) | (year == 2006))",
    ],
)
def test_the_equivalents_fit_in_silence(side):
    assert build(side).fit().converged


@pytest.mark.parametrize(
    ("term", "pointer"),
    [
        ("te(age, year)", r"ps\(age, year\)"),
        ("te(np.log(age), year - 2000)", r"I\(np.log\(age\) \* \(year - 2000\)\)"),
    ],
)
def test_what_patsy_reads_in_another_way_warns_once(term, pointer):
    with pytest.warns(mg.DataWarning, match=pointer) as caught:
        build(term, model=mg.Smooth)
    assert len(caught) == 1


def test_the_left_sides_of_r():
    with pytest.raises(ValueError, match="from_records"):
        mg.Gompertz.from_records("Surv(t0, t1, died) ~ sex", LIVES[["sex", "died"]])
    with pytest.raises(ValueError, match='family="binomial"'):
        mg.Gompertz.from_formula("cbind(deaths, exposure - deaths) ~ age", MEN)


@pytest.mark.parametrize("side", ["1", "sex"])
def test_lives_without_age_have_a_constant_hazard(side):
    with pytest.warns(mg.DataWarning, match='"died ~ age'):
        mg.Gompertz.from_records(f"died ~ {side}", LIVES)
    res = mg.Gompertz.from_records(f"died ~ {side}", LIVES, confirm="constant").fit()
    women = LIVES if side == "1" else LIVES.query("sex == 'female'")
    crude_rate = women.died.sum() / (women.exit - women.entry).sum()
    assert np.exp(res.params["Intercept"]) == pytest.approx(crude_rate)


@pytest.mark.parametrize("side", ["year", "C(year)", "ps(year)"])
def test_cells_without_age_have_a_constant_hazard(side):
    with pytest.warns(mg.DataWarning, match="same at every age"):
        build(side)


def test_whatever_stands_for_age_is_silent():
    cells = MEN.assign(x=MEN.age - 70, old=MEN.age > 84, born=MEN.year - MEN.age)
    for side in ("C(age)", "x + year", "old + year", "born + year", "ps(born) + year"):
        build(side, cells)
    build("year", MEN.query("age == 70"))
    build("year", model=mg.RelativeHazard, standard=STANDARD)
    mg.fit_groups(mg.Gompertz, "deaths ~ year", MEN, by="age", **POISSON)

    lives = LIVES.assign(birth=1890.0, start=1890 + LIVES.entry)
    for side in ("I(age - entry)", "I(year - start)", "C(age // 10)"):
        mg.Gompertz.from_records(f"died ~ {side}", lives, birth="birth")
    mg.Siler.from_records("died ~ 1", LIVES)
