import joblib
import numpy as np
import pandas as pd
import pytest

import mortglm as mg


@pytest.fixture(scope="module")
def models(fit, men):
    return {
        "LC": fit(mg.LeeCarter, "deaths ~ 1", men),
        "law": fit(mg.Gompertz, "deaths ~ age + year", men.iloc[::-1]),
    }


@pytest.fixture(scope="module")
def serial(models):
    return mg.backtest(models, 3, origins=[2006, 2010], window=8)


def test_forecasts_are_those_of_fits_to_the_past(fit, men, serial):
    past = men.query("1999 <= year <= 2006")
    future = men.query("year == 2009")
    forecast = fit(mg.LeeCarter, "deaths ~ 1", past).forecast(3)
    found = serial.forecasts.query("origin == 2006 and horizon == 3").sort_values("age")
    lee_carter, law = (found[found.model == name] for name in ("LC", "law"))
    np.testing.assert_allclose(lee_carter.forecast, forecast.rates[2009])
    np.testing.assert_allclose(lee_carter.upper, forecast.rates_conf_int().upper.xs(2009, level=1))
    prediction = fit(mg.Gompertz, "deaths ~ age + year", past).get_prediction(future)
    np.testing.assert_allclose(law[["lower", "upper"]], prediction.conf_int())

    rates = np.array([forecast.rates[2009], future.deaths / future.exposure])
    error = np.log(rates[0] / rates[1])
    row = serial.table.loc["LC", 3]
    assert (row.bias, row.rmse) == pytest.approx((error.mean(), np.sqrt(np.mean(error**2))))
    lived = (-np.diff(np.exp(-rates.cumsum(axis=1)), prepend=1) / rates).sum(axis=1)
    assert row.expectancy_mae == pytest.approx(abs(lived[0] - lived[1]))
    assert list(serial.table.cells) == [40, 40, 20] * 2
    assert [len(ax.lines) for ax in serial.plot().axes] == [2, 3]


@pytest.mark.parametrize("backend", ["threading", "multiprocessing", "dask"])
def test_any_backend_gives_the_serial_result(models, serial, backend, request):
    if backend == "dask":
        distributed = pytest.importorskip("distributed")
        options = {"processes": False, "n_workers": 1, "dashboard_address": "127.0.0.1:0"}
        request.addfinalizer(distributed.Client(**options).close)
    with joblib.parallel_config(backend):
        found = mg.backtest(models, 3, origins=[2006, 2010], window=8, n_jobs=2)
    pd.testing.assert_frame_equal(found.forecasts, serial.forecasts, rtol=1e-12)


@pytest.mark.parametrize(
    ("family", "exposure"), [("poisson", 300), ("negbin", 1e5), ("binomial", 2000)]
)
def test_coverage_of_a_true_model(fit, denmark, family, exposure):
    rng = np.random.default_rng(1)
    data = denmark.query("sex == 'male' and 50 <= age <= 98").assign(exposure=exposure)
    rate = np.exp(0.1 * data.age - 10.5 - 0.01 * (data.year - 2000))
    deaths = {
        "poisson": lambda: rng.poisson(exposure * rate),
        "negbin": lambda: rng.poisson(exposure * rate * rng.gamma(100, 0.01, len(rate))),
        "binomial": lambda: rng.binomial(exposure, 1 - np.exp(-rate)),
    }[family]()
    res = fit(mg.Gompertz, "deaths ~ age + year", data.assign(deaths=deaths), family=family)
    overall = mg.backtest(res, 20, origins=1992, alpha=0.1).overall.iloc[0]
    assert overall.coverage == pytest.approx(0.9, abs=3 * np.sqrt(0.09 / overall.cells))


def test_populations_covariates_and_options(fit, denmark):
    data = denmark.query("70 <= age <= 79 and year >= 2000")
    data = data.assign(gap=(data.sex == "male") * (data.year - 2000.0))
    res = fit(mg.LeeCarter, "deaths ~ sex + gap", data)
    found = mg.backtest({"a": res.model, "b": (res, {"method": "linear"})}, 2, origins=2010)
    past = fit(mg.LeeCarter, "deaths ~ sex + gap", data.query("year <= 2010"))
    at = {"sex": "male", "gap": lambda cells: cells.year - 2000.0}
    for name, method in {"a": None, "b": "linear"}.items():
        rows = found.forecasts.query(f"model == '{name}' and sex == 'male' and year == 2012")
        np.testing.assert_allclose(
            rows.forecast, past.forecast(2, at=at, method=method).rates[2012]
        )


def test_a_law_with_yearly_coefficients_forecasts_as_its_surface_does(fit, men):
    law = fit(mg.Gompertz, "deaths ~ C(year) * age", men)
    found = mg.backtest([law, fit(mg.CairnsBlakeDowd, "deaths ~ 1", men)], 2, origins=2010)
    np.testing.assert_allclose(*found.overall.to_numpy(), rtol=1e-6)


def test_clipped_cohorts_are_forecast_too(fit, men):
    found = mg.backtest(fit(mg.AgePeriodCohort, "deaths ~ 1", men, clip_cohorts=2), 2, origins=2010)
    assert list(found.table.cells) == [20, 20]


def test_an_origin_that_one_model_fails_is_left_out_for_all(models):
    with pytest.warns(mg.DataWarning, match="Left out the origins 1998 for every model"):
        found = mg.backtest(models, 1, origins=[1998, 2010])
    assert list(found.table.cells) == [20, 20]
    assert found.fits.error.notna().any()


def test_bad_input(fit, models, men):
    for options, message in [
        ({"steps": 0}, "steps must be"),
        ({"steps": 14}, "Too few years"),
        ({"steps": 1, "origins": [2012]}, "before the last"),
        ({"steps": 1, "origins": 2010, "method": "guess"}, "LC cannot forecast.*method"),
    ]:
        with pytest.raises(ValueError, match=message):
            mg.backtest(models, **options)
    with pytest.raises(TypeError, match="jump_off"):
        mg.backtest(models, 1, jumpoff="observed")
    other = fit(mg.LeeCarter, "deaths ~ 1", men.assign(deaths=men.deaths + 1))
    with pytest.raises(ValueError, match="different data"):
        mg.backtest([models["LC"], other], 1)
