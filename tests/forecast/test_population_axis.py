"""A future of several populations gives what each of its populations gives alone, with a level."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

from mortglm import DataWarning, Forecast, Simulation
from mortglm.forecast.index_projector import IndexProjector
from mortglm.forecast.projected_tables import projectors_of, with_projectors
from mortglm.forecast.projectors import Projectors
from mortglm.forecast.simulation import identity_of

SEXES = pd.Index(["female", "male"], name="sex")
CALLS = {
    "one expectancy": lambda f: f.life_expectancy(65, year=2030),
    "expectancy by year": lambda f: f.life_expectancy(65),
    "expectancy by age": lambda f: f.life_expectancy([65, 70], cohort=1960),
    "expectancy by both": lambda f: f.life_expectancy([65, 70], year=[2025, 2030]),
    "annuity": lambda f: f.annuity([65, 70.5], interest=0.02),
    "insurance": lambda f: f.insurance(65, interest=0.02, year=[2020, 2021]),
    "kappa": lambda f: f.kappa,
    "couples": lambda f: f.joint(f, ([65, 70], [62, 70])).annuity(interest=0.02),
}


def forecast(projectors):
    return Forecast(projectors, close="kannisto", drift_uncertainty=True)


def simulate(projectors, rng=1, nsim=30, n_jobs=None):
    draws = {"parameters": False, "drift": True, "process": True}
    return Simulation(
        projectors, nsim, rng, **draws, close="kannisto", n_jobs=n_jobs, progress=False
    )


@pytest.fixture
def project(known, walk):
    def project(level=-10.5, ages=None, years=None):
        ages = np.arange(50, 100) if ages is None else ages
        model = known(walk, years, ages, alpha=level + 0.1 * ages)._rate_model(None)  # noqa: SLF001
        return IndexProjector(model, 70)

    return project


@pytest.fixture
def sexes(project):
    return Projectors.of([project(-11), project(-10.5)], SEXES)


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.parametrize("future_of", [forecast, simulate])
def test_results_gain_an_outer_level(sexes, future_of, call):
    both = future_of(sexes)
    together = call(both)
    assert (together.index if future_of is forecast else together.columns).names[0] == "sex"
    for position, sex in enumerate(SEXES):
        alone = call(future_of(sexes.make(position)))
        part = together.loc[sex] if future_of is forecast else together[sex]
        np.testing.assert_allclose(part, alone, rtol=1e-13)
        np.testing.assert_array_equal(call(both[sex]), alone)


def test_tables_are_by_path_population_and_year(sexes):
    future = simulate(sexes)
    tables = future.life_table(year=[2030, 2040])
    assert tables.labels.names == ["path", "sex", "year"]
    expected = future["male"].life_expectancy(65, year=2040)
    np.testing.assert_allclose(tables.life_expectancy(65)[:, "male", 2040], expected)


def test_views_are_indexed_as_tables_are(project):
    labels = pd.MultiIndex.from_product([["north", "south"], SEXES], names=["region", "sex"])
    future = forecast(Projectors.of([project(-11 + i / 10) for i in range(4)], labels))
    assert future["south"].labels.equals(SEXES)
    assert future[:, "male"].labels.name == "region"
    assert future["south", "male"].labels is None
    assert future["south"]["male"].rates.equals(future.rates.loc["south", "male"])
    assert list(future.to_frame().columns[:3]) == ["region", "sex", "year"]
    with pytest.raises(KeyError, match="no population 'west'"):
        future["west"]
    with pytest.raises(TypeError, match="one population"):
        future["south", "male"]["male"]


def test_views_and_derived_futures_share_the_identity_of_the_paths(sexes):
    future = simulate(sexes)
    derived = with_projectors(future, projectors_of(future))
    copied = pickle.loads(pickle.dumps(future["male"]))
    assert identity_of(future["female"]) == identity_of(copied) == identity_of(derived)
    assert derived.rates(70).equals(future.rates(70))
    assert identity_of(simulate(sexes, rng=2)) != identity_of(future)
    assert identity_of(simulate(sexes.make(1))) != identity_of(simulate(sexes.make(0)))


def test_projectors_are_made_when_needed(project):
    made = []
    labels = pd.RangeIndex(5000, name="region")
    future = simulate(Projectors(labels, lambda position: made.append(position) or project()))
    future[4321].life_expectancy(65, year=2030)
    assert made[-1] == 4321
    assert len(made) < 20


def test_a_book_is_valued_by_each_members_population(sexes):
    book = pd.DataFrame({"age": [65, 70, 80], "amount": [1, 2, 3], "sex": SEXES[[1, 0, 1]]})
    future = simulate(sexes)
    with warnings.catch_warnings(action="error"):
        total = future.value(book, interest=0.02)
    parts = [future[sex].value(rows, interest=0.02) for sex, rows in book.groupby("sex")]
    np.testing.assert_allclose(total, sum(parts))

    with pytest.raises(ValueError, match="depend on 'sex', which the book does not say"):
        future.value(book.drop(columns="sex"), interest=0.02)
    with pytest.raises(ValueError, match="is M in rows 0, 2"):
        future.value(book.replace("male", "M"), interest=0.02)
    with pytest.warns(DataWarning, match="sex is female in row 1, but all .* of sex male"):
        future["male"].value(book[1:2], interest=0.02)


def test_equal_books_of_two_populations_draw_their_own_lifetimes(project):
    future = simulate(Projectors.of([project(), project()], SEXES), nsim=400)
    book = pd.DataFrame({"age": [65], "amount": [1]})
    drawn = [future[sex].value(book, interest=0.02, lifetimes=True) for sex in SEXES]
    assert abs(np.corrcoef(drawn)[0, 1]) < 0.2


def test_mismatched_ages_and_years_are_named(project):
    future = forecast(Projectors.of([project(), project(ages=np.arange(60, 100))], SEXES))
    assert future.ages[0] == future.life_table(year=2030).ages[0] == 60
    with pytest.raises(ValueError, match="For sex male: The fit has no rate at age 55"):
        future.life_expectancy(55)
    with pytest.raises(ValueError, match=r"sex male.*of 2019, .*sex female is of 2020"):
        forecast(Projectors.of([project(), project(years=np.arange(1979, 2019))], SEXES))
