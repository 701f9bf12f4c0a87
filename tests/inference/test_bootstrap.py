import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import mortglm as mg
from mortglm.engine.batch_bfgs import BatchBFGS
from tests.catalogue import EXAMPLES, fitted

KINDS = ["parametric", "semiparametric", "residual"]
DEATHS = {"exposure": "exposure"}


@pytest.fixture(scope="module")
def old(denmark):
    data = denmark.query("year == 2012 and sex == 'male' and 70 <= age <= 98")
    return data.assign(
        rate=data.deaths / data.exposure,
        alive=data.exposure + data.deaths / 2,
        weight=1 + data.age % 3,
    )


@pytest.fixture(scope="module")
def surface(denmark):
    return denmark.query("sex == 'male' and 60 <= age < 80 and year >= 1995")


@pytest.fixture(scope="module")
def gompertz(old):
    return mg.Gompertz.from_formula("deaths ~ age", old, **DEATHS).fit()


@pytest.mark.parametrize(
    ("left", "options", "scale", "kinds"),
    [
        ("deaths", DEATHS, None, KINDS[:2]),
        ("deaths", DEATHS, 6.0, KINDS[:2]),
        ("deaths", DEATHS | {"weights": "weight"}, "X2", KINDS),
        ("deaths", {"exposure": "alive", "family": "binomial"}, 4.0, KINDS[:2]),
        ("deaths", {"exposure": "alive", "family": "binomial"}, "X2", KINDS),
        ("deaths", DEATHS | {"estimator": "wls"}, "X2", KINDS),
        ("deaths", DEATHS | {"estimator": "ols"}, None, KINDS[::2]),
        ("rate", {"weights": "weight"}, None, KINDS[::2]),
    ],
)
def test_draws_have_the_variance_that_the_fit_assumes(old, left, options, scale, kinds):
    fit = mg.KannistoLogit.from_formula(f"{left} ~ age", old, **options).fit(scale=scale)
    for kind in kinds:
        draws = fit.bootstrap(2000, kind=kind, rng=1)
        assert draws.n_failed == 0
        assert_allclose(draws.bse, fit.bse, rtol=0.06)
        assert (abs(draws.params.mean() - fit.params) < 0.2 * fit.bse).all()


def test_correlated_errors_are_drawn_correlated(old):
    sigma = 0.01 * 0.8 ** abs(np.subtract.outer(old.age.to_numpy(), old.age.to_numpy()))
    fit = mg.KannistoLogit.from_formula("rate ~ age", old, sigma=sigma).fit()
    design = fit.model.exog
    exact = np.sqrt(np.diag(np.linalg.inv(design.T @ np.linalg.solve(sigma, design))))
    assert_allclose(fit.bootstrap(400, rng=1).bse, exact, rtol=0.1)


def test_negative_binomial_draws_keep_the_dispersion(denmark):
    data = denmark.query("year == 2012 and 40 <= age <= 98")
    fit = mg.Gompertz.from_formula("deaths ~ age + sex", data, family="negbin", **DEATHS).fit()
    draws = fit.bootstrap(500, rng=1)
    assert_allclose(draws.bse[:3], fit.bse[:3], rtol=0.1)
    assert_allclose(draws.params["dispersion"].mean(), fit.params["dispersion"], rtol=0.1)


def test_semiparametric_least_squares_matches_the_scatter_seen():
    # Equal expected deaths give the log rates one variance, here nine times Poisson's.
    age = np.arange(200) / 5
    exposure = 5000 * np.exp(5 - 0.1 * age)
    deaths = 9 * np.random.default_rng(0).poisson(5000 / 9, 200)
    design = np.column_stack([np.ones(200), age])
    fit = mg.Gompertz(deaths, design, exposure=exposure, estimator="ols").fit()
    assert_allclose(fit.bootstrap(1000, kind="semiparametric", rng=1).bse, fit.bse, rtol=0.07)


def test_a_robust_fit_gets_a_wild_bootstrap(surface):
    model = mg.Gompertz.from_formula("deaths ~ age", surface, **DEATHS)
    fit = model.fit(cov_type="cluster", cov_kwds={"groups": "year"})
    assert fit.bse["Intercept"] > 2 * model.fit().bse["Intercept"]
    assert_allclose(fit.bootstrap(1000, kind="residual", rng=1).bse, fit.bse, rtol=0.08)
    with pytest.warns(mg.DataWarning, match='kind="residual"'):
        fit.bootstrap(kind="parametric", n=5)


def test_lee_carter_standard_errors_agree_with_2000_refits(surface):
    fit = mg.LeeCarter.from_formula("deaths ~ 1", surface, **DEATHS).fit()
    draws = fit.bootstrap(2000, rng=1, progress=False)
    assert draws.n_failed == 0
    assert_allclose(fit.bse, draws.bse, rtol=0.1)
    assert_allclose(draws.params.filter(like="beta").sum(axis=1), 1)
    assert_allclose(draws.params.filter(like="kappa").sum(axis=1), 0, atol=1e-9)


def test_refits_keep_constraints_and_bounds(old, surface):
    law = mg.PerksNLS.from_formula("deaths ~ age", old, **DEATHS).fit_constrained("beard = 0.3")
    draws = law.bootstrap(100, rng=1).params
    assert_allclose(draws["beard"], 0.3)
    assert draws["makeham"].min() == 0 < draws["makeham"].max()
    model = mg.LeeCarter.from_formula("deaths ~ 1", surface, **DEATHS)
    draws = model.fit_constrained("beta[65] = beta[70]").bootstrap(5, rng=1).params
    assert_allclose(draws["beta[65]"], draws["beta[70]"])


@pytest.mark.parametrize(
    ("name", "constraint"),
    [
        *((name, None) for name in EXAMPLES),
        ("kannisto", "age = 0.11"),
        ("lee-carter poisson", "beta[62] = beta[70]"),
        ("lee-carter two terms", "alpha[62] = alpha[66] - 0.4"),
    ],
)
def test_draws_refitted_together_are_those_of_the_full_solver(name, constraint, monkeypatch):
    fit = fitted(name) if constraint is None else fitted(name).model.fit_constrained(constraint)
    together = fit.bootstrap(12, rng=3).params
    monkeypatch.setattr(BatchBFGS, "of", lambda *_: None)
    alone = fit.bootstrap(12, rng=3).params
    assert together.index.equals(alone.index)
    assert ((together - alone).abs() <= 1e-3 * alone.std() + 1e-9).all(axis=None)


@pytest.mark.parametrize("name", ["kannisto", "lee-carter poisson", "m7", "whittaker"])
def test_ordinary_draws_need_no_solver(name, monkeypatch):
    fit = fitted(name)
    lost = []
    maxima = BatchBFGS.maxima

    def watched(*arguments):
        found = maxima(*arguments)
        lost.extend(np.isnan(found[:, 0]))
        return found

    monkeypatch.setattr(BatchBFGS, "maxima", watched)
    fit.bootstrap(40, rng=1)
    assert len(lost) == 40
    assert sum(lost) <= 4


def test_intervals_and_covariance_are_those_of_the_draws(gompertz):
    draws = gompertz.bootstrap(201, rng=1)
    ordered = np.sort(draws.params["age"])
    assert_allclose(draws.conf_int(0.1).loc["age"], ordered[[10, 190]])
    pd.testing.assert_frame_equal(draws.cov_params(), draws.params.cov())


def test_failed_refits_are_counted_and_reported():
    data = pd.DataFrame({"deaths": [50, 60, 1, 0], "exposure": 1000, "group": list("aabb")})
    fit = mg.Gompertz.from_formula("deaths ~ group", data, **DEATHS).fit()
    with pytest.warns(ConvergenceWarning, match=r"\d+ of 100 bootstrap refits"):
        draws = fit.bootstrap(100, rng=1)
    assert draws.n_failed + len(draws.params) == 100
    assert abs(draws.n_failed - 100 / np.e) < 15  # the chance that group b draws no death


def test_small_counts_are_flagged_under_the_residual_bootstrap():
    age = np.arange(60.0)
    data = pd.DataFrame({"age": age, "exposure": 50 * np.exp(age / 15)})
    data["deaths"] = np.random.default_rng(0).poisson(data.exposure / 200)
    fit = mg.Gompertz.from_formula("deaths ~ age", data, **DEATHS).fit()
    with pytest.warns(mg.DataWarning, match="cut off"):
        fit.bootstrap(5, kind="residual", rng=1)


def test_draws_depend_on_the_seed_alone(gompertz):
    seed = np.random.SeedSequence(5)
    serial = gompertz.bootstrap(1200, rng=seed).params
    assert not serial.duplicated().any()
    with joblib.parallel_config(backend="threading"):
        assert gompertz.bootstrap(1200, rng=seed, n_jobs=2).params.equals(serial)
    generator = np.random.default_rng(5)
    first, second = (gompertz.bootstrap(3, rng=generator).params for _ in range(2))
    assert not first.equals(second)


def test_a_dask_cluster_gives_the_serial_draws(surface):
    distributed = pytest.importorskip("distributed")
    fit = mg.LeeCarter.from_formula("deaths ~ 1", surface, **DEATHS).fit()
    local = {"processes": False, "n_workers": 2, "threads_per_worker": 1}
    with distributed.Client(dashboard_address=None, **local), joblib.parallel_config("dask"):
        spread = fit.bootstrap(60, rng=1, progress=False)
    pd.testing.assert_frame_equal(spread.params, fit.bootstrap(60, rng=1).params)


def test_bad_requests_are_refused(gompertz, old):
    for options in ({"n": 1}, {"n": 10.5}, {"kind": "pairs"}, {"n_jobs": 0}):
        with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
            gompertz.bootstrap(**options)
    with pytest.raises(ValueError, match="needs exposure="):
        mg.Gompertz.from_formula("rate ~ age", old).fit().bootstrap(kind="semiparametric")
    with pytest.warns(ConvergenceWarning):
        unfinished = gompertz.model.fit([-5, 0], maxiter=1)
    with pytest.raises(ValueError, match="has converged"):
        unfinished.bootstrap()
