"""``python -m mortglm``: fit the four core models to the bundled Danish data, and forecast."""

import mortglm as mg


def main() -> None:
    denmark = mg.datasets.load_denmark()
    old_ages = denmark.query("year == 2012 and 60 <= age <= 98")
    women = denmark.query("sex == 'female'")

    kannisto = mg.KannistoLogit.from_formula("deaths ~ age * sex", old_ages, exposure="exposure")
    perks = mg.PerksNLS.from_formula("deaths ~ age * sex", old_ages, exposure="exposure")
    laws = {"KannistoLogit": kannisto.fit(), "PerksNLS": perks.fit()}
    lee_carter = mg.LeeCarterPoisson.from_formula("deaths ~ 1", women, exposure="exposure")
    linear_link = mg.LinearLink.from_formula("deaths ~ 1", women, exposure="exposure")
    surfaces = {"LeeCarterPoisson": lee_carter.fit(), "LinearLink": linear_link.fit()}
    for results in [*laws.values(), *surfaces.values()]:
        print(results.summary(), end="\n\n")

    print("Comparison of the laws: Denmark, 2012, ages 60-98")
    print(mg.compare(laws).round(2).to_string(), end="\n\n")
    print("Comparison of the surfaces: Danish women, 1974-2012")
    print(mg.compare(surfaces).round(2).to_string(), end="\n\n")

    test = perks.fit(scale="X2").wald_test("age:sex[T.male] = 0")
    print("Wald test that the sexes age at the same pace, under Perks' law with overdispersion")
    print(f"F = {test.statistic:.2f}, p = {test.pvalue:.2g}", end="\n\n")

    trend = mg.ConvergingTrend.from_formula("deaths ~ 1", women, exposure="exposure").fit()
    print(trend.summary(), end="\n\n")

    print("Forecast life expectancy of Danish women at birth in 2040, with its 95 % interval")
    for fit in (trend, surfaces["LeeCarterPoisson"]):
        expectancies = fit.simulate(2040 - 2012, rng=1).life_expectancy(0, year=2040)
        median, lower, upper = expectancies.quantile([0.5, 0.025, 0.975])
        print(f"{type(fit.model).__name__:17} {median:.1f} ({lower:.1f} to {upper:.1f})")


if __name__ == "__main__":
    main()
