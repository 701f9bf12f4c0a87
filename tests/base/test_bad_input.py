"""Bad input gets an error that names its cause; awkward but ordinary input fits."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning, MissingDataError

import mortglm as mg
from tests.catalogue import OLD, SQUARE

MEN = OLD.query("sex == 'male'")


@pytest.fixture(params=[mg.KannistoLogit, mg.PerksNLS, mg.LeeCarterPoisson, mg.LinearLink])
def case(request):
    """A function that builds a core model from data with one cell changed, and that cell's row."""
    law = issubclass(request.param, mg.Law)
    data, formula = (MEN, "deaths ~ age") if law else (SQUARE, "deaths ~ 1")
    row = data.index[5]

    def build(cell=None, formula=formula, **options):
        changed = data.copy()
        for column, value in (cell or {}).items():
            changed[column] = changed[column].astype(object if isinstance(value, str) else float)
            changed.loc[row, column] = value
        return request.param.from_formula(formula, changed, **{"exposure": "exposure"} | options)

    return build, row


@pytest.mark.parametrize(
    ("column", "value", "cause"),
    [
        ("deaths", -1, "is negative"),
        ("exposure", -1, "is negative"),
        ("deaths", np.inf, "is infinite"),
        ("exposure", np.inf, "is infinite"),
        ("exposure", 0, "is zero though 'deaths' has deaths"),
        ("width", 0, "is zero or negative"),
        ("age", np.inf, "infinite"),
        ("age", -1, "is negative"),
        ("deaths", "n/a", "holds text"),
        ("exposure", "1,200", "holds text"),
        ("age", "85+", "holds text"),
    ],
)
def test_a_bad_value_is_named_by_column_and_row(case, column, value, cause):
    build, row = case
    with pytest.raises(ValueError, match=rf"'{column}'.*{cause}.* row {row}\b"):
        build({column: value})


def test_binomial_deaths_above_the_number_alive(case):
    build, row = case
    with pytest.raises(ValueError, match=f"exceeds the number alive in 'exposure' in row {row}"):
        build({"deaths": 1e6}, family="binomial")


@pytest.mark.parametrize(
    "cell", [{"deaths": 0, "exposure": 90}, {"deaths": 301.37}, {"deaths": 3, "exposure": 2}]
)
@pytest.mark.filterwarnings("error")
def test_awkward_cells_fit(case, cell):
    res = case[0](cell).fit()
    assert res.converged
    assert np.isfinite(res.llf)


@pytest.mark.filterwarnings("error")
def test_an_empty_row_is_left_out_of_nobs(case):
    build, row = case
    res = build({"deaths": 0, "exposure": 0}).fit()
    assert res.nobs == build().nobs - 1
    assert f"Left out row {row}: no exposure and no deaths." in res.summary().notes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exposure": "exposrue"}, "no column 'exposrue'. Did you mean 'exposure'"),
        ({"formula": "detahs ~ 1"}, "'detahs'.*Did you mean 'deaths'"),
        ({"formula": "deaths ~ sxe"}, "'sxe'.*Did you mean 'sex'"),
        ({"formula": "deaths ~ nolog(age)"}, "'nolog', which is not defined"),
        ({"formula": "deaths / exposure ~ 1"}, "needs one column on its left"),
        ({"formula": "deaths ~ (1"}, "Cannot read the formula"),
        ({"width": "n"}, "no column 'n'"),
        ({"exposure": None}, "looks like counts.*exposure="),
        ({"exposure": np.ones(3)}, r"exposure has shape \(3,\)"),
        ({"exposure": pd.Series([1.0, 2.0])}, "no value for rows"),
        ({"family": "gamma"}, "family must be one of"),
        ({"estimator": "svm"}, "estimator must be one of"),
        ({"family": "negbin", "estimator": "ols"}, "fitted by likelihood"),
        (
            {"formula": "rate ~ 1", "exposure": None, "estimator": "mle"},
            "needs deaths and exposure",
        ),
        ({"formula": "deaths ~ weight + I(2 * weight)"}, r"collinear.*2 \* weight"),
        ({"subset": []}, "Too few rows"),
        ({"missing": "fill"}, "missing must be one of"),
    ],
)
def test_bad_arguments(case, options, message):
    with pytest.raises(ValueError, match=message):
        case[0](**options)


def test_misspelt_keywords_are_refused(case):
    with pytest.raises(TypeError, match="exposre"):
        case[0](exposre="exposure")
    with pytest.raises(TypeError, match="covtype"):
        case[0]().fit(covtype="HC1")


def test_a_start_where_the_likelihood_is_undefined(case):
    model = case[0]()
    with pytest.raises(ValueError, match="undefined or degenerate at start_params"):
        model.fit(np.full(len(model.exog_names), np.nan))
    with pytest.raises(ValueError, match="parameters"):
        model.fit([0.0])


def test_too_few_rows():
    with pytest.raises(ValueError, match=r"Too few rows: 3 can be used.*at least 4"):
        mg.PerksNLS.from_formula("deaths ~ age", MEN.head(3), exposure="exposure")
    with pytest.raises(ValueError, match="Too few rows"):
        mg.LeeCarter.from_formula("deaths ~ 1", MEN, exposure="exposure")


def test_arrays_refuse_missing_values_as_statsmodels_does():
    with pytest.raises(MissingDataError):
        mg.Gompertz([1, np.nan, 3], np.ones(3), exposure=[9, 9, 9])


def test_a_law_leaves_out_the_open_group(denmark):
    data = denmark.query("sex == 'male' and year == 2012 and age >= 80")
    with pytest.warns(mg.DataWarning, match="open age group") as caught:
        model = mg.KannistoLogit.from_formula("deaths ~ age", data, exposure="exposure")
    assert model.nobs == 19
    assert caught[0].filename == __file__


@pytest.mark.parametrize("options", [{}, {"estimator": "ols"}])
@pytest.mark.filterwarnings("ignore:Left out")
def test_an_age_without_deaths_in_a_surface(options):
    data = SQUARE.assign(deaths=SQUARE.deaths.mask(SQUARE.age == 81, 0))
    with pytest.raises(ValueError, match=r"no deaths at all at age 81.*regroup_ages.*cut"):
        mg.LeeCarter.from_formula("deaths ~ 1", data, exposure="exposure", **options)


@pytest.mark.parametrize(
    ("model", "formula"),
    [(mg.Gompertz, "deaths ~ age"), (mg.LeeCarter, "deaths ~ 1"), (mg.LinearLink, "deaths ~ 1")],
)
@pytest.mark.filterwarnings("error")
def test_both_sexes_passed_by_mistake(denmark, model, formula):
    data = denmark.query("year >= 2005 and 70 <= age <= 80")
    with pytest.warns(mg.DataWarning, match="Repeated age-year cells.*Both sexes"):
        model.from_formula(formula, data, exposure="exposure")
    assert model.from_formula(formula + " + sex", data, exposure="exposure").nobs == len(data)


@pytest.mark.parametrize("term", ["age", "C(year)", "year", "bs(age, df=4)", "I(age + year)"])
@pytest.mark.parametrize("model", [mg.AgePeriodCohort, mg.M7])
def test_a_term_that_the_surface_spans(model, term):
    if model is mg.M7 and "bs" in term:
        term = "I(age**2)"
    with pytest.raises(ValueError, match="already spans"):
        model.from_formula(f"deaths ~ {term}", SQUARE, exposure="exposure")


def test_a_group_without_deaths_has_no_finite_maximum():
    data = OLD.assign(deaths=OLD.deaths.mask(OLD.sex == "male", 0))
    with pytest.warns(ConvergenceWarning, match=r"no finite maximum: sex\[T.male\]"):
        res = mg.Gompertz.from_formula("deaths ~ age + sex", data, exposure="exposure").fit()
    assert not res.converged
    assert "did not converge" in res.summary().as_text()


def test_running_out_of_iterations_is_reported(case):
    model = case[0]()
    with pytest.warns(ConvergenceWarning, match=r"after 1 iterations .* had not settled"):
        assert not model.fit(0.9 * model.fit().params, maxiter=1).converged


def test_shapes_that_the_formula_leaves_no_room_for():
    with pytest.raises(ValueError, match="makeham would be collinear"):
        mg.Makeham.from_formula("deaths ~ sex", OLD, exposure="exposure")


def test_a_table_that_falls_apart_into_blocks():
    blocks = SQUARE[(SQUARE.age < 76) == (SQUARE.year < 2007)]
    with pytest.raises(ValueError, match="do not determine this surface"):
        mg.LeeCarter.from_formula("deaths ~ 1", blocks, exposure="exposure")


def test_a_list_of_columns_for_one_role_is_refused_with_a_remedy_that_works(denmark):
    data = denmark.query("60 <= age < 70").assign(country="Denmark")
    with pytest.raises(ValueError, match="names one column") as error:
        mg.LiLee.from_formula(
            "deaths ~ 1", data, exposure="exposure", population=["country", "sex"]
        )
    joined = eval(str(error.value).partition("as with ")[2].rstrip("."))
    res = mg.LiLee.from_formula("deaths ~ 1", data, exposure="exposure", population=joined).fit()
    assert res.converged
