"""Work sent to a Dask cluster gives the numbers of the same work done here."""

import joblib
import pytest
from pandas.testing import assert_frame_equal

import mortglm as mg

distributed = pytest.importorskip("distributed")


def test_a_local_cluster_gives_the_serial_results(denmark):
    men = denmark.query("sex == 'male' and 80 <= age <= 95 and year >= 2000")
    options = {"exposure": "exposure"}
    law = mg.Makeham.from_formula("deaths ~ age + year", men, **options).fit()
    surface = mg.LeeCarter.from_formula("deaths ~ 1", men, **options).fit()

    def work(**jobs):
        formulas = "deaths ~ np.log(age)", "deaths ~ center(age)"  # in a stack, and one by one
        fits = [mg.fit_groups(mg.Beard, f, men, "year", **options, **jobs) for f in formulas]
        return [
            *(each.to_frame() for each in fits),
            law.bootstrap(40, rng=1, **jobs).params,
            surface.bootstrap(30, rng=2, **jobs).params,
            surface.simulate(10, nsim=1500, rng=3, **jobs).kappa,
            mg.backtest({"law": law, "surface": surface}, 2, origins=[2009, 2010], **jobs).table,
        ]

    # TCP on the loopback, so that every task and result is serialised.
    cluster = distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, distributed.Client(cluster) as client:
        with distributed.get_task_stream(client) as stream, joblib.parallel_config("dask"):
            remote = work(n_jobs=2)
        assert len(stream.data) >= len(remote)
    for there, here in zip(remote, work(), strict=True):
        assert_frame_equal(there, here, rtol=1e-12)
