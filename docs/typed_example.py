"""What a type checker knows of a fit. Mypy checks this file, and a test runs it."""

from typing import assert_type

import pandas as pd

import mortglm as mg

women = mg.datasets.load_denmark().query("sex == 'female' and 60 <= age <= 98")
in_2012 = women.query("year == 2012")

kannisto = mg.KannistoLogit.from_formula("deaths ~ age", in_2012, exposure="exposure").fit()
assert_type(kannisto, mg.LawResults)
assert_type(kannisto.aic, float)

perks = mg.PerksNLS.from_formula("deaths ~ age", in_2012, exposure="exposure").fit()
assert_type(perks, mg.PerksResults)

lee_carter = mg.LeeCarterPoisson.from_formula("deaths ~ 1", women, exposure="exposure").fit()
assert_type(lee_carter, mg.LeeCarterResults)
assert_type(lee_carter.explained_variance, float)

linear_link = mg.LinearLink.from_formula("deaths ~ 1", women, exposure="exposure").fit()
assert_type(linear_link, mg.LinearLinkResults)

forecast = lee_carter.forecast(60)
assert_type(forecast, mg.Forecast)
assert_type(forecast.life_expectancy(65, year=2030), float)
assert_type(forecast.annuity(65, interest=0.03), float)

# A LifeTable may hold one table or many, so one age gives a number or a Series.
table = kannisto.life_table()
assert_type(table, mg.LifeTable)
assert_type(table.life_expectancy(65), float | pd.Series)
assert_type(table.annuity(65, interest=0.03), float | pd.Series)
