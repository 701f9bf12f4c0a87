import datetime
import io
import json
import math
import os
import pickle
import warnings
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy.special import expit

import mortglm as mg
from mortglm.base.saving import archive
from mortglm.base.saving.values import Encoder, decode
from mortglm.engine import solver
from mortglm.laws.results import LawResults

DEATHS = {"exposure": "exposure"}


@pytest.fixture(scope="module")
def old(denmark):
    data = denmark.query("year == 2012 and 80 <= age <= 98")
    return data.assign(rate=data.deaths / data.exposure)


@pytest.fixture(scope="module")
def fit(old):
    return mg.Gompertz.from_formula("deaths ~ age + sex", old, **DEATHS).fit()


def saved(results):
    results.save(stream := io.BytesIO())
    return stream.getvalue()


def assert_survives(results, new=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        back = mg.load(io.BytesIO(saved(results)), **options)
    assert type(back) is type(results) and type(back.model) is type(results.model)
    assert str(back.summary()) == str(results.summary())
    assert_series_equal(back.params, results.params, check_exact=True)
    assert_frame_equal(back.cov_params(), results.cov_params(), rtol=1e-12)
    assert_series_equal(back.resid_pearson, results.resid_pearson)
    frames = (each.get_prediction(new).summary_frame() for each in (back, results))
    assert_frame_equal(*frames, rtol=1e-12)
    return back


def edited(content, change):
    document, arrays = archive.unpack(content, "")
    change(document)
    return io.BytesIO(archive.pack(document, arrays))


@pytest.mark.parametrize(
    ("options", "fit_options"),
    [
        ({"family": "negbin", "makeham": "sex"}, {}),
        ({"integration": "exact", "weights": np.arange(38) % 3}, {"scale": "X2", "use_t": False}),
        ({"estimator": "wls", "transform": "logit"}, {"cov_type": "HC3"}),
        ({"subset": np.arange(38) > 2}, {"cov_type": "cluster", "cov_kwds": {"groups": "age"}}),
        ({"subset": np.arange(38) > 2, "sigma": 0.01 + 0.01 * np.eye(38)}, {}),
        ({"width": 1.5}, {"method": "bfgs", "scale": 2}),
        ({}, {"maxiter": 0}),
    ],
)
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
def test_options_survive(old, options, fit_options):
    model = mg.Makeham.from_formula("deaths ~ age + sex", old, **DEATHS, **options)
    back = assert_survives(results := model.fit(**fit_options), old[["age", "sex"]].iloc[::5])
    assert back.mle_retvals == results.mle_retvals
    new = pd.DataFrame({"age": [90], "sex": "male"})
    assert_series_equal(back.predict(new, "probability"), results.predict(new, "probability"))


def test_constraints_and_arrays_survive(old):
    perks = mg.PerksNLS.from_formula("deaths ~ age + sex", old, **DEATHS)
    assert assert_survives(perks.fit_constrained("beard = 1, age = 0.13")).bse["beard"] == 0
    design = np.column_stack([np.ones(38), old.age])
    arrays = mg.KannistoLogit(old.deaths.to_numpy(), design, exposure=old.exposure.to_numpy())
    assert_survives(arrays.fit(), design[:3])


def test_surfaces_survive(denmark):
    data = denmark.query("sex == 'male' and age >= 92 and year >= 2005")
    deaths, exposure = (
        data.pivot(index="age", columns="year", values=v) for v in ("deaths", "exposure")
    )
    assert_survives(mg.LeeCarter.from_matrices(deaths, exposure).fit_constrained("beta[93] = 0.1"))
    model = mg.LeeCarter.from_formula("deaths ~ 1", data, beta="bs(age, df=3)", **DEATHS)
    assert_series_equal(assert_survives(model.fit()).kappa, model.fit().kappa)


def test_what_a_formula_takes_from_outside_survives(old):
    knots, centre, rank = np.array([85.0, 92.0]), {"at": np.float32(88)}, np.arange(38.0)

    def tidy(values):
        return values.round()

    right = "bs(age, knots=knots) + expit(age - centre['at']) + I(math.pi * rank)"
    names = {**locals(), "expit": expit, "math": math}
    model = mg.Gompertz.from_formula(f"tidy(deaths) ~ {right}", old, eval_env=names, **DEATHS)
    assert_survives(model.fit(), pd.DataFrame({"age": [81.5], "rank": 3}))


def test_rows_keep_their_labels_types_and_gaps_and_warn_no_more(denmark):
    data = denmark.query("year >= 2011 and age >= 90").astype({"deaths": "Float64", "age": "int8"})
    data = data.assign(
        sex=pd.Categorical(data.sex, ["male", "other", "female"], ordered=True),
        band=pd.cut(data.age, [80, 94, 120]),
        deaths=data.deaths.mask(np.arange(len(data)) == 3),
    ).set_index([data.year, data.sex.astype(str).rename("who")])
    with pytest.warns(mg.DataWarning):
        results = mg.Gompertz.from_formula("deaths ~ age + sex + band", data, **DEATHS).fit()
    back = assert_survives(results)
    assert "sex[T.female]" in back.params
    assert_frame_equal(back.model.data.frame, results.model.data.frame)


def round_trip(value):
    encode = Encoder()
    document, arrays = archive.unpack(archive.pack({"it": encode(value)}, encode.arrays), "")
    return decode(document["it"], arrays)


def test_every_kind_of_column_and_index_survives():
    days = pd.to_datetime(["2020-03-01", None, "2020-07-01 12:00:00.000000001"], format="ISO8601")
    columns = {
        "float32": np.array([np.inf, np.nan, -0.1], "float32"),
        "text": ["é", None, ""],
        "mixed": [("a", 1), Decimal("1.10"), datetime.date(2020, 1, 1)],
        "objects": pd.Series(["a", "b", "c"], dtype=object),
        "days": days,
        "zoned": days.tz_localize("Europe/Copenhagen"),
        "spans": days - days[0],
        "months": days.to_period("M"),
        "intervals": pd.IntervalIndex.from_breaks([0, 1, 5, np.inf], closed="left"),
        "levels": pd.Categorical([3, None, 1], [3, 2, 1]),
        **{
            kind: pd.array([1, None, 0], kind) for kind in ("UInt8", "Float64", "boolean", "string")
        },
        7: [True, False, True],
    }
    frame = pd.DataFrame(columns)
    assert_frame_equal(round_trip(frame), frame, check_exact=True, check_index_type=True)
    for keys in [*frame.columns.drop("mixed"), ["text", "levels"]]:
        assert_frame_equal(round_trip(frame.set_index(keys)), frame.set_index(keys))
    constants = [(1, [2.5, None]), {3: {"a"}}, range(1, 9, 2), -math.inf, np.log, np, 2**70]
    assert round_trip(constants) == constants


@pytest.mark.parametrize("ax", [None, "graduated"])
def test_life_tables_survive(denmark, ax):
    tables = mg.LifeTable.from_frame(denmark.query("year == 2012"), ax=ax)
    for table in (tables, tables[tables.labels[0]]):
        assert_frame_equal(round_trip(table).to_frame(), table.to_frame(), check_exact=True)


def test_loading_fits_nothing_and_the_file_is_plain(fit, tmp_path, monkeypatch):
    monkeypatch.setattr(solver, "_ascend", None)
    fit.save(path := tmp_path / "fit")
    assert os.listdir(tmp_path) == ["fit"] and saved(mg.load(str(path))) == path.read_bytes()
    with zipfile.ZipFile(path) as file:
        text = file.read("fit.json").decode()
        assert all(name.endswith(".npy") for name in file.namelist()[1:])
    assert json.loads(text)["params"] == fit.params.to_dict() and "mortglm." not in text
    assert type(type(fit).load(path)) is type(fit)
    assert type(LawResults.load(path)) is LawResults


def test_parameters_are_matched_by_name(old):
    formula = "deaths ~ age + C(np.where(sex == 'male', 1, 2))"
    results = mg.Gompertz.from_formula(formula, old, **DEATHS).fit()

    def as_elsewhere(document):
        pairs = reversed(document["params"].items())
        document["params"] = {k.replace("T.2", "T.np.int64(2)"): v for k, v in pairs}

    assert_array_equal(mg.load(edited(saved(results), as_elsewhere)).params, results.params)


def test_a_failed_write_leaves_the_earlier_file(fit, tmp_path, monkeypatch):
    (path := tmp_path / "fit").write_text("earlier")

    def full(descriptor):
        raise OSError("No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(os, "fsync", full)
        fit.save(path)
    assert path.read_text() == "earlier" and os.listdir(tmp_path) == ["fit"]
    with pytest.raises(FileNotFoundError, match="no folder"):
        fit.save(tmp_path / "absent" / "fit")
    with pytest.raises(ValueError, match="not a regular file"):
        fit.save(tmp_path)
    with pytest.raises(TypeError, match="binary"):
        fit.save(io.StringIO())


def test_a_cut_or_changed_file_never_gives_other_numbers(fit):
    content, rng = saved(fit), np.random.default_rng(1)
    for length in (0, 1, 10, len(content) // 2, len(content) - 1):
        with pytest.raises(ValueError, match="truncated or damaged"):
            mg.load(io.BytesIO(content[:length]))
    for position in rng.integers(len(content), size=60):
        changed = bytearray(content)
        changed[position] ^= 1 << rng.integers(8)
        try:
            assert mg.load(io.BytesIO(changed)).llf == fit.llf
        except ValueError as error:
            assert str(error).startswith("The file is ")


def test_other_files_are_refused(fit):
    np.savez(arrays := io.BytesIO(), x=[1])
    for content in (b"age,deaths\n", arrays.getvalue(), pickle.dumps(fit)):
        with pytest.raises(ValueError, match="not a fit saved by mortglm"):
            mg.load(io.BytesIO(content))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.update(version=3), "newer format.*Upgrade"),
        (lambda d: d.update(model="Unborn"), "Unborn.*Upgrade"),
        (lambda d: d.update(model="KannistoLogit"), "log-likelihood is"),
        (lambda d: d["params"].update(age=0.1), "log-likelihood is"),
        (lambda d: d["params"].pop("age"), "parameters differ in age"),
        (lambda d: d.pop("data"), "damaged"),
    ],
)
def test_a_file_that_means_something_else_is_refused(fit, change, message):
    with pytest.raises(ValueError, match=message):
        mg.load(edited(saved(fit), change))


def test_what_cannot_be_saved_is_refused_at_once(old, tmp_path):
    def log(values):
        return np.log(values)

    results = mg.Gompertz.from_formula("deaths ~ log(age) + sex", old, **DEATHS).fit()
    with pytest.raises(ValueError, match="uses 'log', your own function"):
        results.save(tmp_path / "fit")
    with pytest.raises(ValueError, match="without them"):
        results.save(tmp_path / "fit", remove_data=True)
    assert len(results.resid) == 38
    results.remove_data()
    with pytest.raises(ValueError, match="before remove_data"):
        results.save(tmp_path / "fit")
    noisy = mg.Gompertz.from_formula("deaths ~ age + np.random.rand(38)", old, **DEATHS).fit()
    with pytest.raises(ValueError, match=r"cannot be saved.*random"):
        noisy.save(tmp_path / "fit")
    assert not os.listdir(tmp_path)


def test_a_class_of_the_users_must_be_passed(old):
    class Gompertz(mg.KannistoLogit):
        pass

    results = Gompertz.from_formula("rate ~ age + sex", old).fit()
    assert_survives(results, model_class=Gompertz)
    with pytest.raises(ValueError, match="model_class=Gompertz"):
        mg.load(io.BytesIO(saved(results)))
    with pytest.raises(ValueError, match="not of"):
        mg.load(io.BytesIO(saved(results)), model_class=mg.Makeham)
