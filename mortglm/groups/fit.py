"""Fitting one model to each group of a long frame."""

from collections.abc import Hashable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mortglm import _messages as msg
from mortglm import _parallel as parallel
from mortglm._frames import to_pandas
from mortglm._typing import Array
from mortglm.base.access import fit_of, is_model_class, specification_of
from mortglm.base.model import MortalityModel
from mortglm.base.results import MortalityResults
from mortglm.estimates.estimates import Estimates
from mortglm.fitting.covariance import CovarianceOptions
from mortglm.fitting.estimators import NOT_CONVERGED
from mortglm.fitting.specification import Specification
from mortglm.forecast.forecast import Forecast
from mortglm.forecast.simulation import Simulation
from mortglm.groups.estimand import estimate_by_group
from mortglm.groups.forecasting import forecast_groups, simulate_groups
from mortglm.groups.group_fits import GroupFits, PooledFits
from mortglm.groups.life_tables import life_tables_by_group
from mortglm.groups.outcomes import GroupWarning, warn_once_of_each_kind
from mortglm.groups.prediction import predict_by_group
from mortglm.groups.split import GroupedData, ModelCall
from mortglm.groups.stacked_fit import (
    STATISTICS,
    GroupEstimates,
    GroupStack,
    can_stack,
    pooled_models,
)
from mortglm.samples import formulas
from mortglm.samples.columns import without_rows
from mortglm.samples.populations import At
from mortglm.tables.life_table import LifeTable
from mortglm.tables.quantities import QuantityLike

GROUPS_FAILED = "groups failed"  # the `kind` of that warning
_N_GROUPS_TO_TRY = 8  # if none of them gives a model, the call itself may be at fault


class GroupedResults:
    """The fits of `fit_groups`. Every table has one row per group, labelled by its key.

    ``fits[key]`` returns one group's full results, by fitting it again; for a group that could
    not be fitted it raises that group's error. Iterating gives the keys.

    Attributes
    ----------
    params, bse : DataFrame
        Estimates and standard errors. They are NaN where a group has no such parameter or could
        not be fitted; so is the standard error of an estimate on its bound.
    llf, aic, bic, deviance, pearson_chi2, scale, nobs, df_resid, edf : Series
        As in the results of a single fit.
    converged : Series
        Whether the group was fitted and reached a maximum. One that did not converge keeps the
        numbers at which it stopped.
    failures : Series
        The cause, for each group that is not `converged`.
    """

    params: pd.DataFrame
    bse: pd.DataFrame
    llf: pd.Series
    aic: pd.Series
    bic: pd.Series
    deviance: pd.Series
    pearson_chi2: pd.Series
    scale: pd.Series
    nobs: pd.Series
    df_resid: pd.Series
    edf: pd.Series
    converged: pd.Series
    failures: pd.Series

    def __init__(
        self,
        grouped: GroupedData,
        solved: list[GroupEstimates],
        causes: dict[int, str],
        *,
        pools: Sequence[PooledFits] = (),
        singles: dict[int, MortalityResults] | None = None,
    ) -> None:
        self._grouped = grouped
        self._fits = GroupFits(grouped, list(pools), singles or {}, causes)
        keys = grouped.keys

        names = _all_param_names(solved)
        params = np.full((len(keys), len(names)), np.nan)
        bse = np.full((len(keys), len(names)), np.nan)
        statistics = np.full((len(keys), len(STATISTICS)), np.nan)
        for estimates in solved:
            block = np.ix_(estimates.groups, names.get_indexer(estimates.names))
            params[block] = estimates.params
            bse[block] = estimates.bse
            statistics[estimates.groups] = estimates.statistics
        self.params = pd.DataFrame(params, index=keys, columns=names)
        self.bse = pd.DataFrame(bse, index=keys, columns=names)

        table = pd.DataFrame(statistics, index=keys, columns=STATISTICS)
        self.llf = table["llf"]
        self.aic = table["aic"]
        self.bic = table["bic"]
        self.deviance = table["deviance"]
        self.pearson_chi2 = table["pearson_chi2"]
        self.scale = table["scale"]
        self.nobs = table["nobs"].fillna(0).astype(int)
        df_resid = table["df_resid"].fillna(0)
        has_fractions = (df_resid % 1).any()  # as a penalty leaves
        self.df_resid = df_resid if has_fractions else df_resid.astype(int)
        self.edf = (table["nobs"] - table["df_resid"]).rename("edf")

        failed = sorted(causes)
        has_failed = np.isin(np.arange(len(keys)), failed)
        self.converged = pd.Series(~has_failed, index=keys, name="converged")
        self.failures = pd.Series(
            [causes[group] for group in failed], index=keys[failed], dtype=object, name="failure"
        )

    def to_frame(self) -> pd.DataFrame:
        """Return a long frame: the keys, ``parameter``, ``estimate``, ``bse`` and ``converged``."""
        group, parameter = np.nonzero(self.params.notna().to_numpy())
        columns = {
            "parameter": self.params.columns[parameter],
            "estimate": self.params.to_numpy()[group, parameter],
            "bse": self.bse.to_numpy()[group, parameter],
            "converged": self.converged.to_numpy()[group],
        }
        table = pd.DataFrame(columns, index=self.params.index[group])
        return table.reset_index(allow_duplicates=True)

    def summary_frame(self) -> pd.DataFrame:
        """Return each group's statistics, with the cause of any failure."""
        names = ("nobs", "df_resid", "llf", "aic", "bic", "deviance", "scale", "converged")
        columns = {name: getattr(self, name).to_numpy() for name in names}
        columns["failure"] = np.full(len(self), None)
        columns["failure"][~self.converged.to_numpy()] = self.failures.to_numpy()
        return pd.DataFrame(columns, index=self.params.index)

    def predict(self, exog: Any = None, which: str = "rate", **columns: Any) -> pd.Series:
        """Predict for new rows, or for the fitted ones, as one group's ``predict`` does.

        Returns
        -------
        Series
            A row that has every column of ``by`` is predicted by its own group, and keeps its
            label. Otherwise each group that agrees with the row predicts it, and the columns that
            the rows lack become outer levels of the index. A failed group gives NaN.
        """
        return predict_by_group(self._fits, exog, which, columns)

    def life_table(self, at: At = None, **options: Any) -> LifeTable:
        """Return every group's life tables as one set, with their sampling errors.

        The arguments are those of one group's ``life_table``, but for ``params``. In `at`, a column
        of ``by`` selects groups. The keys are the outer levels of the labels, and a failed group is
        left out with a warning.
        """
        return life_tables_by_group(self._fits, at, options)

    def estimate(
        self, quantity: QuantityLike, *, at: At = None, method: str | None = None, **keywords: Any
    ) -> Estimates:
        """Estimate any quantity in every group, as one group's ``estimate`` does.

        In `at`, a column of ``by`` selects groups. The keys are the outer levels of the index, and
        a failed group is left out with a warning. The groups' errors are independent.

        By default, limits are profiled in those groups where a shape is on or near its bound. That
        takes a search for each limit, which ``method="delta"`` does without.
        """
        return estimate_by_group(self._fits, quantity, at, method, keywords)

    def forecast(self, steps: int, **options: Any) -> Forecast:
        """Forecast every group, with the keywords of a single fit's ``forecast``.

        The groups are the forecast's populations, and ``at=`` may choose among them too.
        """
        return forecast_groups(self._fits, steps, **options)

    def simulate(self, steps: int, **options: Any) -> Simulation:
        """Simulate every group on common paths, with the keywords of a single fit's ``simulate``.

        Each group's distribution is what it is alone. The shocks to different groups' indices are
        correlated as their past innovations were, and their parameters are drawn independently.
        """
        return simulate_groups(self._fits, steps, **options)

    def __getitem__(self, key: Hashable) -> MortalityResults:
        group = self._group_number(key)
        if self._grouped.key_is_missing[group]:
            raise ValueError(self._grouped.missing_key_message(group))
        return self._grouped.model_call(group).fit()

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._grouped.keys)

    def __len__(self) -> int:
        return len(self._grouped.keys)

    def __repr__(self) -> str:
        name = self._grouped.model_class.__name__
        by = msg.listing(self._grouped.keys.names)
        return f"<{name} results by {by}: {len(self)} groups, {len(self.failures)} failed>"

    def _group_number(self, key: Hashable) -> int:
        keys = self._grouped.keys
        parts = key if isinstance(key, tuple) else (key,)
        key = parts if keys.nlevels > 1 or len(parts) > 1 else parts[0]
        if len(parts) != keys.nlevels or key not in keys:
            raise KeyError(
                f"There is no group {msg.label(key)}. The groups, by {msg.listing(keys.names)}, "
                f"are {msg.listing(keys, 3)}."
            )
        location = keys.get_loc(key)  # a position, a slice or a mask
        return int(np.ravel(np.arange(len(keys))[location])[0])


def group_fits_of(results: GroupedResults) -> GroupFits:
    """Return the fits that grouped results hold."""
    return results._fits  # noqa: SLF001


def fit_groups(
    model_class: type[MortalityModel],
    formula: str,
    data: pd.DataFrame,
    by: str | Sequence[str],
    *,
    n_jobs: int | None = None,
    progress: bool = True,
    eval_env: int | dict[str, Any] | patsy.EvalEnvironment | None = None,
    **options: Any,
) -> GroupedResults:
    """Fit a model to each group of rows, such as every country, sex and year.

    Each group gets the numbers of ``model_class.from_formula(formula, group).fit()``. The groups
    of a law are solved together, which is far quicker than a loop. A group that fails is listed
    in ``failures``, with a warning, and does not stop the rest.

    Parameters
    ----------
    model_class : type
        Any model, such as ``KannistoLogit`` or ``LeeCarterPoisson``.
    formula : str
        The formula of every group. Knots, centres and levels are found within each.
    data : DataFrame
        One row per cell. It is never changed.
    by : str or list of str
        The columns whose values name a group.
    n_jobs : int, optional
        The number of joblib workers; -1 uses every core.
    progress : bool
        Show a progress bar if the work takes long.
    eval_env : int, dict or patsy.EvalEnvironment, optional
        Where to find the names that are not columns; by default, where you call from.
    **options
        The keywords of ``from_formula`` (``exposure=``, ``family=``, ...) and of ``fit``
        (``scale=``, ``cov_type=``, ...). An array or Series with a value for each row of `data`
        is cut into the groups.

    Returns
    -------
    GroupedResults

    Notes
    -----
    A fault of the call itself, such as a misspelt column, is an error at once. Rows whose key is
    missing get NaN. These are fitted one by one, at the speed of a loop:

    - surfaces, and estimators other than "mle", "irls", "ols" and "wls";
    - a formula with a stateful transform, such as ``center(age)`` or ``bs(age, df=4)``;
    - a shape that follows a numeric covariate, such as ``makeham="year"``;
    - a robust ``cov_type``, ``start_params``, or a ``method`` other than "newton";
    - a group that lacks a level of a factor, barely determines its parameters, or fails.
    """
    _check_model_class(model_class)
    data = to_pandas(data)
    if not isinstance(formula, str) or not isinstance(data, pd.DataFrame):
        raise TypeError("After the class, fit_groups takes a formula as text and a DataFrame.")
    key_columns = _key_columns(by, data)
    environment = formulas.environment_of(eval_env, depth=1)
    grouped = GroupedData(model_class, formula, data, key_columns, environment, options)

    without_key = np.flatnonzero(grouped.key_is_missing).tolist()
    failures = {group: grouped.missing_key_message(group) for group in without_key}
    unfitted = np.flatnonzero(~grouped.key_is_missing)
    run = partial(parallel.run, n_jobs=n_jobs, progress=progress, label="Groups")
    estimates: list[GroupEstimates] = []
    pools: list[PooledFits] = []
    singles: dict[int, MortalityResults] = {}
    warnings: list[GroupWarning] = []

    # Fit together as many groups as possible.
    spec = _specify_one_group(grouped, unfitted)
    if spec is not None and can_stack(spec, grouped):
        for pooled in pooled_models(grouped, unfitted):
            stacks = [(stack,) for stack in pooled.stacks(grouped.fit_options)]
            batches = [batch for batch in run(GroupStack.fit, stacks) if len(batch.working)]
            if batches:
                estimates += [batch.reported for batch in batches]
                pools.append(PooledFits.of(pooled, batches))
                warnings += [GroupWarning(None, record) for record in pooled.warnings]
        if estimates:
            fitted = np.concatenate([batch.groups for batch in estimates])
            unfitted = np.setdiff1d(unfitted, fitted)

    # Fit the others one by one.
    tasks = [(group, grouped.model_call(group)) for group in unfitted.tolist()]
    for outcome in run(_fit_alone, tasks):
        if outcome.results is not None:
            estimates.append(_estimates_of(outcome.group, outcome.results))
            singles[outcome.group] = outcome.results
        if outcome.failure is not None:
            failures[outcome.group] = outcome.failure
        warnings += [GroupWarning(outcome.group, record) for record in outcome.warnings]

    results = GroupedResults(grouped, estimates, failures, pools=pools, singles=singles)
    warn_once_of_each_kind(warnings, grouped.keys)
    _warn_of_failures(results)
    return results


# Checking the call.


def _check_model_class(model_class: type) -> None:
    if is_model_class(model_class) and not issubclass(model_class, MortalityModel):
        raise TypeError(
            f"{model_class.__name__} has no parameters to tabulate. Give it population=, or fit "
            "each population in a loop over data.groupby(...)."
        )
    if not (isinstance(model_class, type) and issubclass(model_class, MortalityModel)):
        raise TypeError("fit_groups takes a model's class first, such as mg.KannistoLogit.")


def _key_columns(by: str | Sequence[str], data: pd.DataFrame) -> list[Any]:
    """Read ``by=``, and return the names of its columns without repeats."""
    columns: list[Any] = list(dict.fromkeys(by)) if pd.api.types.is_list_like(by) else [by]
    if not columns or isinstance(by, pd.Series | np.ndarray):
        raise ValueError('by takes the names of columns, as in by=["sex", "year"].')
    msg.require_columns(data, *columns)
    return columns


def _specify_one_group(grouped: GroupedData, groups: Array) -> Specification | None:
    """Return the specification of some group's model, or None if those that are tried all fail.

    An error that comes from the call, and not from the rows of a group, is raised.
    """
    messages = set()
    spacing = max(len(groups) // _N_GROUPS_TO_TRY, 1)
    with msg.collect_warnings():
        for group in groups[::spacing]:
            try:
                spec = specification_of(grouped.model_call(group).build_model())
            except ValueError as error:
                messages.add(without_rows(error))
            else:
                _check_fit_options(spec, grouped.fit_options)
                return spec

        # The call is at fault if each group, and all the rows together, give the same error.
        if len(messages) == 1:
            try:
                grouped.model_call(groups).build_model()
            except ValueError as error:
                if without_rows(error) in messages:
                    raise
    return None


def _check_fit_options(spec: Specification, fit_options: dict[str, Any]) -> None:
    """Refuse a ``scale``, ``cov_type`` or ``method`` with which no group could be fitted."""
    cov_type = fit_options.get("cov_type")
    if str(cov_type).lower() == "cluster" and fit_options.get("cov_kwds"):
        cov_type = None  # each group's own fit checks its clusters
    CovarianceOptions.read(spec.sample, fit_options.get("scale"), cov_type, None, None)
    spec.estimator.check_fit_options(fit_options.get("method", "newton"))


# Fitting a group by itself.


class _SingleFit(NamedTuple):
    """The outcome of fitting one group. If it did not converge, it has results and a failure."""

    group: int
    results: MortalityResults | None
    failure: str | None
    warnings: list[msg.WarningRecord]


def _fit_alone(group: int, call: ModelCall) -> _SingleFit:
    try:
        with msg.collect_warnings() as records:
            results = call.fit()
    except (ValueError, ArithmeticError) as error:
        return _SingleFit(group, results=None, failure=str(error), warnings=[])

    warnings = [record for record in records if record.kind != NOT_CONVERGED]
    return _SingleFit(group, results, fit_of(results).estimate.failure, warnings)


def _estimates_of(group: int, results: MortalityResults) -> GroupEstimates:
    fit = fit_of(results)
    return GroupEstimates(
        groups=np.array([group]),
        names=fit.names,
        params=fit.params[None],
        bse=fit.bse[None],
        statistics=np.array([[getattr(results, name) for name in STATISTICS]]),
    )


# Reporting.


def _all_param_names(estimates: list[GroupEstimates]) -> pd.Index:
    """Return the names of all groups' parameters, in the order of the group that has the most."""
    names: dict[str, None] = {}
    for batch in sorted(estimates, key=lambda batch: -len(batch.names)):
        names |= dict.fromkeys(batch.names)
    return pd.Index(names)


def _warn_of_failures(results: GroupedResults) -> None:
    failures = results.failures
    if not len(failures):
        return
    all_have_estimates = results.llf.notna().all()
    msg.warn(
        f"{len(failures)} of {len(results)} groups failed: {msg.listing(failures.index, 3)}. "
        f"See .failures for each cause. In group {msg.label(failures.index[0])}: "
        f"{failures.iloc[0]}",
        ConvergenceWarning if all_have_estimates else msg.DataWarning,
        kind=GROUPS_FAILED,
    )
