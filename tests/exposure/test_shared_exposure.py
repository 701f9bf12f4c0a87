"""Adding up causes of death, whose rows repeat one exposure."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import mortglm as mg

pytestmark = pytest.mark.filterwarnings("error::mortglm.DataWarning")
DATA = mg.datasets.load_denmark().query("year >= 2011")


def by_cause(data, name="cause", labels=("cancer", "heart", "other")):
    third = data.deaths // 3
    parts = zip(labels, [third, third, data.deaths - 2 * third], strict=True)
    frames = [data.assign(deaths=deaths, **{name: label}) for label, deaths in parts]
    return pd.concat(frames).sample(frac=1, random_state=0)


@pytest.mark.parametrize("name", ["cause", "ICD10", "CauseOfDeath", "cod_group"])
@pytest.mark.parametrize("by", [["sex", "year"], "sex", []])
@pytest.mark.parametrize("is_sparse", [False, True])
def test_causes_add_up_to_the_whole(name, by, is_sparse):
    causes = by_cause(DATA, name, (1, 2, 3))
    if is_sparse:  # causes without deaths have no row
        causes = causes[(causes.deaths > 0) | (causes[name] == 3)]
    assert_frame_equal(mg.regroup_ages(causes, 5, by=by), mg.regroup_ages(DATA, 5, by=by))


def test_causes_within_populations_of_equal_size():
    regions = pd.concat([DATA.assign(region=name, exposure=1e4) for name in "AB"])
    pooled = mg.regroup_ages(by_cause(regions), by="sex")
    assert (pooled.exposure == 4e4).all()


@pytest.mark.parametrize("column", ["exposure", "population"])
@pytest.mark.parametrize("is_sparse", [False, True])
def test_an_unknown_column_draws_a_warning_whose_remedies_work(column, is_sparse):
    data = DATA.rename(columns={"exposure": column})
    causes = by_cause(data, "kind")
    if is_sparse:
        causes = causes.query("deaths > 0 or kind == 'other'")
    with pytest.warns(mg.DataWarning, match="shared_exposure"):
        summed = mg.regroup_ages(causes, by="sex")
    assert_frame_equal(mg.regroup_ages(causes, by="sex", shared_exposure=False), summed)
    for shared in ("kind", ["kind"], True):
        found = mg.regroup_ages(causes, by="sex", shared_exposure=shared)
        assert_frame_equal(found, mg.regroup_ages(data, by="sex"))


def test_populations_of_equal_size_are_good_data():
    simulated = pd.concat([DATA.assign(group=name, exposure=1e4) for name in "AB"])
    assert (mg.regroup_ages(simulated, by="sex").exposure == 4e4).all()
    same_ages = DATA.assign(exposure=1000.0 - DATA.age)
    assert_allclose(mg.regroup_ages(same_ages, by=[]).exposure, 4 * (1000 - np.arange(100)))

    rng = np.random.default_rng(0)
    months = np.minimum(rng.integers(1, 40, 5000), 12)
    lives = pd.DataFrame({"age": rng.integers(60, 80, 5000), "deaths": 0, "exposure": months / 12})
    assert mg.regroup_ages(lives, by=[]).exposure.sum() == pytest.approx(lives.exposure.sum())


def test_causes_with_exposures_of_their_own_are_in_doubt():
    causes = by_cause(DATA, labels=(1, 2, 3))
    causes["exposure"] += causes.cause
    with pytest.warns(mg.DataWarning, match="differs between"):
        assert mg.regroup_ages(causes, by="sex").exposure.sum() == pytest.approx(
            causes.exposure.sum()
        )
    for shared in ("cause", True):
        with pytest.raises(ValueError, match="'exposure' differs"):
            mg.regroup_ages(causes, by="sex", shared_exposure=shared)


def test_a_total_among_the_causes_draws_a_warning():
    causes = pd.concat([by_cause(DATA), DATA.assign(cause="All causes")])
    with pytest.warns(mg.DataWarning, match="counted twice"):
        mg.regroup_ages(causes, by="sex")


def test_causes_that_are_kept_apart_each_keep_the_exposure():
    kept = mg.regroup_ages(by_cause(DATA), 5, by="cause")
    assert_allclose(kept.groupby("cause").exposure.sum(), DATA.exposure.sum())
