"""Save one small fit of each model, with the numbers that it must give when it is opened.

``python tests/saved/make.py`` adds the files that are missing. Name models to write theirs again,
or pass ``--all``; but a file that a release has shipped is never written again.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import mortglm as mg

FOLDER = Path(__file__).parent
BASES = {"Law", "ParametricLaw"}  # exported to be subclassed, not fitted
# Further fits of a model.
VARIANTS = [
    "Makeham.records",
    "Gompertz.window",
    "Gompertz.amounts",
    "ConvergingTrend.populations",
    "Gompertz.random",
    "RelativeHazard.select",
]


def public_models():
    classes = {name: item for name, item in vars(mg).items() if isinstance(item, type)}
    return sorted(name for name in classes.keys() - BASES if hasattr(classes[name], "from_formula"))


def numbers(results):
    """Return what a fit says, through its public methods alone."""
    if isinstance(results.model, mg.ConvergingTrend):
        forecast = results.forecast(3)
        return {
            "names": results.improvement.index.get_level_values("age").tolist(),
            "improvement": [results.improvement.tolist(), results.long_term.tolist()],
            "forecast": forecast.rates.iloc[[0, -1]].to_numpy().tolist(),
            "limits": forecast.rates_conf_int().iloc[[0, -1]].to_numpy().tolist(),
        }
    names, summary = results.params.index, results.summary2(full=True)
    test = results.wald_test(f"{results.bse.idxmax()} = 0.5", scalar=True)
    rows = results.model.data.frame.iloc[[0, -1]]
    found = {
        "names": list(names),
        "summary": summary.tables[1].iloc[:, [0, 1, 4, 5]].to_numpy(dtype=float).tolist(),
        "statistics": [results.nobs, results.df_resid, results.llf, results.aic, results.scale],
        "test": [float(test.statistic), float(test.pvalue)],
        "prediction": results.get_prediction(rows).summary_frame().to_numpy().tolist(),
    }
    if isinstance(results.model, mg.LinearLink):
        found["rates"] = results.rates(3.7).tolist()
    elif isinstance(results.model, mg.Surface | mg.ShiftedLogistic | mg.Brass):
        at = {"sex": "male"} if isinstance(results.model, mg.LiLee) else None
        found["forecast"] = results.forecast(3, at=at).rates.iloc[[0, -1]].to_numpy().tolist()
    return found


def fits():
    """Return a function for each model. Between them they use every part of the format."""
    denmark = mg.datasets.load_denmark()
    denmark["rate"] = denmark["deaths"] / denmark["exposure"]
    denmark["alive"] = denmark["exposure"] + denmark["deaths"] / 2
    both = denmark.query("year == 2012 and 80 <= age <= 98")
    women = both.query("sex == 'female'")
    select = pd.concat(women[["age", "rate"]].assign(duration=duration) for duration in (1, 2))
    select["rate"] *= select["duration"] / 2
    block = denmark.query("year >= 2001 and 70 <= age <= 79")
    men = block.query("sex == 'male'")
    whole = denmark.query("year == 1980 and age <= 90 and (age < 30 or age % 5 == 0)")
    boys = whole.query("sex == 'male'")
    deaths, lives = {"exposure": "exposure"}, {"exposure": "alive", "family": "binomial"}

    def case(formula, data, options=deaths, **fit_options):
        return lambda cls: cls.from_formula(formula, data, **options).fit(**fit_options)

    knots = {"eval_env": {"knots": np.array([86.0, 92.0])}}
    labelled = both.assign(sex=pd.Categorical(both["sex"], ["male", "female"]))
    labelled = labelled.astype({"deaths": "Float64"}).set_index(["year", "width"], drop=False)
    design = pd.DataFrame({"const": 1.0, "age": women["age"]})
    sigma = 0.002 + np.diag(1 / women["deaths"])
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": "age"}}
    linear = {"predictor": "alpha[age] + kappa[year]", "restrict": {"alpha": "bs(age, df=3)"}}
    ages, years = pd.RangeIndex(55, 101, name="age"), pd.RangeIndex(2001, 2016, name="year")
    by_age = pd.Series(np.exp(0.11 * ages - 11.7), ages)
    by_year = pd.DataFrame(np.outer(by_age, 0.98 ** (years - 2012)), ages, years).loc[70:79]
    table = mg.LifeTable.from_rates(by_age, ax="graduated")
    recent = denmark.query("sex == 'male' and year >= 1998 and age >= 90")
    members = mg.datasets.load_channing_house()
    members["birth"] = 1964 + members.index % 5 - members["entry"]
    members["exit"] = members["exit"].mask(members["birth"] + members["exit"] > 1975)
    members["died"] = members["died"].astype(bool) & members["exit"].notna()
    members["pension"] = 100.0 * (1 + members.index % 9)
    long_term = pd.Series({90: 0.01, 100: 0.0})
    return {
        "Gompertz": case("deaths ~ bs(age, knots=knots)", women, deaths | knots, scale="X2"),
        "KannistoLogit": lambda cls: cls(women["rate"], design, sigma=sigma).fit(),
        "LogitQ": case("deaths ~ age * sex", labelled, lives, **clusters),
        "Makeham": case("deaths ~ age + sex", both, deaths | {"makeham": "sex"}),
        "KannistoMakeham": case("deaths ~ age", women, deaths | {"integration": "exact"}),
        "Beard": case("I(deaths / exposure) ~ center(age)", women, {}, cov_type="HC1"),
        "PerksNLS": lambda cls: cls.from_formula("deaths ~ age", women, **deaths).fit_constrained(
            "beard = 1"
        ),
        "Siler": case("deaths ~ sex", whole, deaths | {"A": "sex"}),
        "Thiele": case("deaths ~ 1", boys, deaths | {"bounds": {"E": (15, 19)}}),
        "HeligmanPollard": case("deaths ~ 1", boys, lives),
        "Makeham.records": lambda cls: cls.from_records(
            "died ~ age + sex", mg.datasets.load_channing_house()
        ).fit(cov_type="HC0"),
        "Gompertz.random": case(
            "deaths ~ age + sex + re(year) + re(year, sex) + re(year, curve=age, sd=0.02)", block
        ),
        "Gompertz.window": lambda cls: cls.from_records(
            "died ~ age + I(duration < 2)", members, birth="birth", start=1966, end="1974-01-01"
        ).fit(),
        "Gompertz.amounts": case(
            "deaths_amount ~ age",
            mg.split_records(members, end=1974, amounts="pension"),
            {"exposure": "exposure_amount"},
        ),
        "Brass": case("deaths ~ 1", men, lives | {"standard": by_year}),
        "RelativeHazard": case(
            "deaths ~ 1", women, deaths | {"standard": by_age, "estimator": "chi2"}
        ),
        "RelativeHazard.select": case(
            "deaths ~ 1",
            pd.concat([women.assign(duration=duration) for duration in (0, 3)]),
            deaths | {"standard": select, "standard_age_basis": "nearest"},
        ),
        "ShiftedStandard": case("deaths ~ 1", men, deaths | {"standard": table}),
        "ShiftedLogistic": case("deaths ~ 1", men, deaths | {"makeham": "1"}),
        "Smooth": case("deaths ~ sex + wh(age) + ps(age, by=sex, segments=3)", both, select="bic"),
        "Surface": case("deaths ~ 1", men, deaths | linear | {"family": "negbin"}),
        "LeeCarter": case("rate ~ 1", men, {}),
        "LeeCarterPoisson": case(
            "deaths ~ 1", denmark.query("sex == 'female' and year >= 2003 and age >= 92")
        ),
        "CairnsBlakeDowd": case("deaths ~ 1", men, lives),
        "AgePeriodCohort": case("deaths ~ 1", men, deaths | {"clip_cohorts": 2}),
        "M6": case("deaths ~ 1", men, lives),
        "M7": case("deaths ~ 1", men, lives),
        "RenshawHaberman": case("deaths ~ 1", men, deaths | {"cohort_trend": False}),
        "LinearLink": case(
            "deaths ~ 1", denmark.query("sex == 'male' and year >= 2003 and age >= 90")
        ),
        "ConvergingTrend": case(
            "deaths ~ 1",
            recent,
            deaths | {"long_term": long_term, "weights": 1 - 0.5 * (recent["year"] == 2012)},
        ),
        "ConvergingTrend.populations": case(
            "deaths ~ 1",
            denmark.query("year >= 2001 and age >= 94"),
            deaths | {"population": "sex", "correlation": 0.6},
        ),
        "LiLee": case("deaths ~ 1", block.query("age < 75"), deaths | {"population": "sex"}),
    }


def main(arguments):
    cases = fits()
    for name in [*public_models(), *VARIANTS]:
        path = FOLDER / f"{name}.mortglm"
        if name in arguments or "--all" in arguments or not path.exists():
            results = cases[name](getattr(mg, name.split(".")[0]))
            path.with_suffix(".json").write_text(json.dumps(numbers(results)) + "\n")
            results.save(path)
            converged = getattr(results, "converged", "not sought")
            print(f"{path.name}: {path.stat().st_size} bytes, converged: {converged}")


if __name__ == "__main__":
    main(sys.argv[1:])
