"""What grouped fits and sets of life tables cost, in CPU time and memory.

``python benchmarks/groups.py`` times tests and predictions beside the fits of 1,000 groups. It then
times life expectancies without and with intervals, and finds how the memory of the latter grows.
"""

import time
import tracemalloc
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

import mortglm as mg

MEN = mg.datasets.load_denmark().query("sex == 'male' and year == 2012")


def populations(count: int) -> pd.DataFrame:
    """Draw Poisson deaths for populations like Danish men, each with a level of its own."""
    rng = np.random.default_rng(1)
    data = pd.concat([MEN] * count, ignore_index=True)
    group = np.repeat(np.arange(count), len(MEN))
    levels = rng.lognormal(0, 0.2, count)
    return data.assign(group=group, deaths=rng.poisson(data["deaths"] * levels[group]))


def fit(law: type, data: pd.DataFrame) -> mg.GroupedResults:
    old = data.query("80 <= age <= 98")
    return mg.fit_groups(law, "deaths ~ age", old, "group", exposure="exposure", progress=False)


def milliseconds(work: Callable[[], object]) -> float:
    """Return the least CPU time of five runs."""
    times = []
    for _ in range(5):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return 1000 * min(times)


def megabytes(work: Callable[[], object]) -> float:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def verbs(data: pd.DataFrame) -> None:
    gompertz, beard, perks = (fit(law, data) for law in (mg.Gompertz, mg.Beard, mg.PerksNLS))
    works = {
        "fit Beard": lambda: fit(mg.Beard, data),
        "fit Perks": lambda: fit(mg.PerksNLS, data),
        "lr_test, one bound": lambda: mg.lr_test(gompertz, beard),
        "lr_test, two bounds": lambda: mg.lr_test(gompertz, perks),
        "compare three": lambda: mg.compare(gompertz, beard, perks),
        "predict 40 ages": lambda: beard.predict({"age": range(80, 120)}),
        "life_table": beard.life_table,
    }
    for name, work in works.items():
        print(f"{name}: {milliseconds(work):.0f} ms")
    some = {"group": range(20)}
    profiled = milliseconds(lambda: beard.estimate("life_expectancy", age=80, at=some).conf_int())
    print(f"profiled limits: {profiled / 20:.0f} ms a group")


def table_makers(data: pd.DataFrame) -> dict[str, Callable[[], mg.LifeTable]]:
    return {
        "KannistoLogit": fit(mg.KannistoLogit, data).life_table,
        "Beard": fit(mg.Beard, data).life_table,
        "counts": lambda: mg.LifeTable.from_frame(data, by="group"),
    }


def intervals(data: pd.DataFrame, tenfold: pd.DataFrame) -> None:
    larger = table_makers(tenfold)
    for name, tables in table_makers(data).items():
        values = milliseconds(lambda tables=tables: tables().life_expectancy(80))
        limits = milliseconds(lambda tables=tables: tables().life_expectancy_conf_int(80))
        memory = [
            megabytes(lambda make=make: make().life_expectancy_conf_int(80))
            for make in (tables, larger[name])
        ]
        print(
            f"{name}: values {values:.0f} ms, with intervals {limits:.0f} ms "
            f"({limits / values:.1f} times); {memory[0]:.0f} MB, and {memory[1]:.0f} MB for 10,000"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    thousand = populations(1_000)
    verbs(thousand)
    intervals(thousand, populations(10_000))
