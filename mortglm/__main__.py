"""``python -m mortglm``: fit the four core models to the bundled Danish data, and forecast."""

import mortglm as mg


def main() -> None:
    denmark = mg.datasets.load_denmark()
    old = denmark.query("year == 2012 and 60 <= age <= 98")
    women = denmark.query("sex == 'female'")
    laws = {
        law.__name__: law.from_formula("deaths ~ age * sex", old, exposure="exposure").fit()
        for law in (mg.KannistoLogit, mg.PerksNLS)
    }
    surfaces = {
        model.__name__: model.from_formula("deaths ~ 1", women, exposure="exposure").fit()
        for model in (mg.LeeCarterPoisson, mg.LinearLink)
    }
    for results in (laws | surfaces).values():
        print(results.summary(), end="\n\n")

    print("Comparison of the laws: Denmark, 2012, ages 60-98")
    print(mg.compare(laws).round(2).to_string(), end="\n\n")
    print("Comparison of the surfaces: Danish women, 1974-2012")
    print(mg.compare(surfaces).round(2).to_string(), end="\n\n")
    test = laws["PerksNLS"].model.fit(scale="X2").wald_test("age:sex[T.male] = 0")
    print("Wald test that the sexes age at the same pace, under Perks' law with overdispersion")
    print(f"F = {test.statistic:.2f}, p = {test.pvalue:.2g}", end="\n\n")

    trend = mg.ConvergingTrend.from_formula("deaths ~ 1", women, exposure="exposure").fit()
    print(trend.summary(), end="\n\n")
    print("Forecast life expectancy of Danish women at birth in 2040, with its 95 % interval")
    for results in (trend, surfaces["LeeCarterPoisson"]):
        paths = results.simulate(28, rng=1).life_expectancy(0, year=2040)
        median, lower, upper = paths.quantile([0.5, 0.025, 0.975])
        print(f"{type(results.model).__name__:17} {median:.1f} ({lower:.1f} to {upper:.1f})")


if __name__ == "__main__":
    main()
