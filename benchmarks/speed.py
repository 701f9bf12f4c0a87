"""Time mortglm beside its peers, on the same data, and check that the fits agree.

Usage: python benchmarks/speed.py [peers] [models] [scaling] [threads]

Needs pystmomo and threadpoolctl, and R with gnm. The surfaces are fitted to England and Wales
males if MORTGLM_TEST_DATA names a folder with england_wales_males.csv, and otherwise to the bundled
Danish males. The cohort models' refits are timed beside those of an earlier commit, which needs
git. Every time is the best of several runs, with BLAS on one thread unless stated.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import records
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit
from statsmodels.tools.sm_exceptions import DomainWarning
from threadpoolctl import threadpool_limits

import mortglm as mg

HERE = Path(__file__).resolve().parent
SMOOTHS = "wh(age, year)", "ps(age, year, segments=(18, 10))"
ONE_BY_ONE = "533ea4b"  # a commit that refits each bootstrap draw by itself


def best_of(runs, work):
    """Return the shortest time in seconds, and the work's result."""
    times = []
    for _ in range(runs):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def in_turns(rounds, *works):
    """Return each work's `best_of`, alternating so that all meet the same load on the machine."""
    timings = [[best_of(3, work) for work in works] for _ in range(rounds)]
    return [min(own, key=lambda timing: timing[0]) for own in zip(*timings, strict=True)]


def peak_megabytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def report(work, ours, peer, theirs, rates=None):
    """Print one comparison; `rates` holds both sides' fitted rates, which must agree."""
    gap = ""
    if rates is not None:
        largest = np.max(np.abs(np.ravel(rates[0]) / np.ravel(rates[1]) - 1))
        gap = f"; rates agree to {largest:.0e}"
        if not largest < 1e-3:
            raise SystemExit(f"{work}: the fitted rates differ from {peer}'s by {largest:.1e}.")
    times = f"{1e3 * ours:.2f} ms; {peer} {1e3 * theirs:.{2 if theirs < 0.01 else 0}f} ms"
    print(f"{work}: {times}; {theirs / ours:.1f} times{gap}")


def gnm(model, cells):
    with tempfile.TemporaryDirectory() as folder:
        given, fitted = Path(folder, "cells.csv"), Path(folder, "fitted.csv")
        cells.to_csv(given, index=False)
        command = ["Rscript", HERE / "gnm.R", model, given, fitted]
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        done = subprocess.run(command, capture_output=True, text=True, check=True, env=environment)
        if not fitted.exists():
            raise SystemExit(f"gnm did not converge on {model} from any of six starts.")
        return float(done.stdout.split()[-1]), pd.read_csv(fitted).rate


def males():
    path = Path(os.environ.get("MORTGLM_TEST_DATA", ""), "england_wales_males.csv")
    if path.exists():
        return pd.read_csv(path)
    return mg.datasets.load_denmark().query("sex == 'male' and age <= 98")


def lee_carter(data):
    res = mg.LeeCarterPoisson.from_formula("deaths ~ 1", data, exposure="exposure").fit()
    return res, res.bse


def cohort_model(model, data):
    older = data.query("55 <= age <= 89")
    return model.from_formula("deaths ~ 1", older, exposure="exposure", clip_cohorts=3).fit()


def old_age_groups(count):
    rng = np.random.default_rng(1)
    group, age = np.repeat(np.arange(count), 20), np.tile(np.arange(80, 100), count)
    exposure = 5000 * np.exp(-0.17 * (age - 80))
    rate = expit(rng.normal(-2.8, 0.2, count)[group] + 0.11 * (age - 80))
    deaths = rng.poisson(exposure * rate)
    return pd.DataFrame({"group": group, "age": age, "deaths": deaths, "exposure": exposure})


def kannisto_groups(data):
    return mg.fit_groups(mg.KannistoLogit, "deaths ~ age", data, by=["group"], exposure="exposure")


def policies(count):
    """Return a formula with ten terms, and its rows."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(count, 8)), columns=[f"x{i}" for i in range(8)])
    formula = "deaths ~ age + " + " + ".join(data.columns)
    age, exposure = rng.uniform(50, 100, count), rng.uniform(0.1, 1, count)
    deaths = rng.poisson(exposure * np.exp(0.1 * age - 11 + 0.05 * data.sum(axis=1)))
    return formula, data.assign(age=age, exposure=exposure, deaths=deaths)


def gompertz(formula, data):
    res = mg.Gompertz.from_formula(formula, data, exposure="exposure").fit()
    return res, res.bse


def fit_lives(lives):
    return mg.Gompertz.from_records("died ~ age + x", lives).fit()


def annuities(res, paths, last_year):
    simulation = res.simulate(60, nsim=paths, rng=1, progress=False)
    return simulation.annuity(age=65, year=last_year + 1, interest=0.02)


def surfaces_beside_peers():
    import pystmomo

    data = males().sort_values(["age", "year"])
    deaths, exposure = (
        data.pivot(index="age", columns="year", values=v) for v in ("deaths", "exposure")
    )
    tables = (
        deaths.to_numpy(float),
        exposure.to_numpy(),
        deaths.index.to_numpy(),
        deaths.columns.to_numpy(),
    )
    every_cell = np.ones(deaths.shape)  # left to itself, pystmomo drops the corner cohorts
    (ours, (res, _)), (theirs, peer) = in_turns(
        50, lambda: lee_carter(data), lambda: pystmomo.lc().fit(*tables, wxt=every_cell)
    )
    report("Lee-Carter", ours, "pystmomo", theirs, (res.predict(), peer.fitted_rates))
    theirs, rates = gnm("lee-carter", data)
    report("Lee-Carter", ours, "gnm", theirs, (res.predict(), rates))
    theirs, rates = gnm("lee-carter-eliminate", data)
    report("Lee-Carter", ours, "gnm with eliminate=", theirs, (res.predict(), rates))

    options = {"kind": "semiparametric", "rng": 1, "progress": False}
    (ours, _), (theirs, _) = in_turns(
        3,
        lambda: res.bootstrap(1000, **options),
        lambda: pystmomo.semiparametric_bootstrap(peer, 40, seed=1),
    )
    report("Bootstrap, per refit", ours / 1000, "pystmomo", theirs / 40)

    ours, res = best_of(10, lambda: cohort_model(mg.RenshawHaberman, data))
    theirs, rates = gnm("renshaw-haberman", data.loc[res.fittedvalues.index])
    report("Renshaw-Haberman", ours, "gnm", theirs, (res.predict(), rates))


def refit_seconds():
    """Return the time of one bootstrap refit, for each of three cohort models."""
    times = {}
    for model in (mg.RenshawHaberman, mg.M7, mg.AgePeriodCohort):
        work = partial(cohort_model(model, males()).bootstrap, 1000, rng=1, progress=False)
        with threadpool_limits(1):
            times[model.__name__] = best_of(3, work)[0] / 1000
    return times


def refits_beside_one_by_one():
    archive = subprocess.check_output(["git", "archive", ONE_BY_ONE, "mortglm"], cwd=HERE.parent)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        script = "import json, speed; print(json.dumps(speed.refit_seconds()))"
        paths = os.environ | {"PYTHONPATH": os.pathsep.join([folder, str(HERE)])}
        theirs = json.loads(subprocess.check_output([sys.executable, "-Pc", script], env=paths))
    for name, ours in refit_seconds().items():
        report(f"{name}, per refit", ours, "one by one", theirs[name])


def laws_beside_glm():
    data = old_age_groups(10_000)
    family = sm.families.Poisson(sm.families.links.Logit(), check_link=False)
    rates = data.assign(rate=data.deaths / data.exposure)

    def loop():
        fits = (
            smf.glm("rate ~ age", rows, family=family, var_weights=rows.exposure).fit()
            for _, rows in rates.groupby("group")
        )
        return np.array([(*fit.params, *fit.bse) for fit in fits])

    warnings.simplefilter("ignore", DomainWarning)  # printing 10,000 of them would slow the peer
    ours, fits = best_of(5, lambda: kannisto_groups(data))
    theirs, peer = best_of(1, loop)
    ages = np.vander(np.arange(80, 100), 2, increasing=True).T
    fitted = expit(fits.params.to_numpy() @ ages), expit(peer[:, :2] @ ages)
    report("10,000 Kannisto groups", ours, "a loop of GLM", theirs, fitted)

    formula, data = policies(1_000_000)

    def glm():
        res = smf.glm(formula, data, family=sm.families.Poisson(), exposure=data.exposure).fit()
        return res, res.bse

    (ours, (res, _)), (theirs, (peer, _)) = (
        best_of(3, lambda: gompertz(formula, data)),
        best_of(2, glm),
    )
    report("Gompertz, 1,000,000 rows", ours, "GLM", theirs, (res.fittedvalues, peer.fittedvalues))
    ours, theirs = peak_megabytes(lambda: gompertz(formula, data)), peak_megabytes(glm)
    memory = f"{ours:.0f} MB; GLM {theirs:.0f} MB"
    print(f"Gompertz, peak memory: {memory}; {theirs / ours:.1f} times")


def peers():
    surfaces_beside_peers()
    refits_beside_one_by_one()
    laws_beside_glm()


def models():
    data, options = males(), {"exposure": "exposure"}
    last, res = data.year.max(), lee_carter(data)[0]
    table = data[data.year == last]
    lives = records.simulate(100_000, np.random.default_rng(1))
    trend = mg.ConvergingTrend.from_formula("deaths ~ 1", data, **options).fit()

    def fit(model, terms, rows):
        return lambda: model.from_formula(f"deaths ~ {terms}", rows, **options).fit()

    jobs = {
        **{law.__name__: fit(law, "1", table) for law in (mg.Siler, mg.Thiele, mg.HeligmanPollard)},
        **{term: fit(mg.Smooth, term, data) for term in SMOOTHS},
        "M7": lambda: cohort_model(mg.M7, data),
        "ConvergingTrend": fit(mg.ConvergingTrend, "1", data),
        "Gompertz on 100,000 lives": lambda: fit_lives(lives),
        "10,000 paths to an annuity, Lee-Carter": lambda: annuities(res, 10_000, last),
        "10,000 paths to an annuity, ConvergingTrend": lambda: annuities(trend, 10_000, last),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mg.DataWarning)  # the smooths do not free age 0
        for name, work in jobs.items():
            print(f"{name}: {1e3 * best_of(7, work)[0]:.1f} ms, {peak_megabytes(work):.0f} MB")


def surface(years):
    age, year = np.repeat(np.arange(100), years), np.tile(np.arange(years), 100)
    rate = np.exp(0.08 * age - 9 - (1.5 - age / 100) * (year / years - 0.5))
    deaths = np.random.default_rng(1).poisson(1e5 * rate)
    return pd.DataFrame({"age": age, "year": year, "deaths": deaths, "exposure": 1e5})


def scaling():
    res = lee_carter(males())[0]
    last = res.kappa.index[-1]
    jobs = {
        "rows of Gompertz": (100_000, policies, lambda made: gompertz(*made)),
        "Kannisto groups": (10_000, old_age_groups, kannisto_groups),
        "years of Lee-Carter": (50, surface, lee_carter),
        "simulated paths": (10_000, int, lambda paths: annuities(res, paths, last)),
        "bootstrap refits": (200, int, partial(res.bootstrap, rng=1, progress=False)),
        "lives": (100_000, partial(records.simulate, rng=np.random.default_rng(1)), fit_lives),
    }
    for name, (size, make, work) in jobs.items():
        for count in (size, 10 * size):
            made = make(count)
            seconds = best_of(3, lambda: work(made))[0]  # noqa: B023
            memory = peak_megabytes(lambda: work(made))  # noqa: B023
            print(f"{count:,} {name}: {seconds:.3f} s, {memory:.0f} MB")


def threads():
    data = males()
    res = lee_carter(data)[0]
    for count in (1, os.cpu_count()):
        with threadpool_limits(count):
            fit = best_of(50, lambda: lee_carter(data))[0]
            refits = best_of(3, lambda: res.bootstrap(1000, rng=1, progress=False))[0]
        print(
            f"BLAS on {count} threads: Lee-Carter {1e3 * fit:.2f} ms, 1,000 refits {refits:.2f} s"
        )


if __name__ == "__main__":
    sections = {section.__name__: section for section in (peers, models, scaling, threads)}
    for name in sys.argv[1:] or sections:
        with threadpool_limits(1):
            sections[name]()
