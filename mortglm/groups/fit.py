"""Fitting one model to each group of a long frame."""

from collections.abc import Hashable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mortglm import _messages as msg
from mortglm import _parallel as parallel
from mortglm._frames import to_pandas
from mortglm._typing import Array
from mortglm.base.access import fit_of, is_model_class, specification_of
from mortglm.base.model import MortalityModel
from mortglm.base.wrapper import ResultsWrapper
from mortglm.fitting.covariance import CovarianceOptions
from mortglm.fitting.estimators import NOT_CONVERGED
from mortglm.fitting.specification import Specification
from mortglm.groups.split import GroupedData, Recipe
from mortglm.groups.stack import STATISTICS, Pool, Solved, Stack, can_stack
from mortglm.samples import formulas

_TRIALS = 8  # groups to try, before asking whether the call itself is at fault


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

    def __init__(self, grouped: GroupedData, solved: list[Solved], causes: dict[int, str]) -> None:
        self._grouped, keys = grouped, grouped.keys
        widest_first = sorted(solved, key=lambda part: -len(part.names))
        names = pd.Index(dict.fromkeys(name for part in widest_first for name in part.names))
        params, bse = np.full((2, len(keys), len(names)), np.nan)
        statistics = np.full((len(keys), len(STATISTICS)), np.nan)
        for part in solved:
            cells = np.ix_(part.groups, names.get_indexer(part.names))
            params[cells], bse[cells] = part.params, part.bse
            statistics[part.groups] = part.statistics
        self.params, self.bse = pd.DataFrame(params, keys, names), pd.DataFrame(bse, keys, names)

        table = pd.DataFrame(statistics, keys, STATISTICS)
        self.llf, self.scale = table["llf"], table["scale"]
        self.deviance, self.pearson_chi2 = table["deviance"], table["pearson_chi2"]
        self.aic, self.bic = table["aic"], table["bic"]
        self.nobs, left = table["nobs"].fillna(0).astype(int), table["df_resid"].fillna(0)
        self.df_resid = left if (left % 1).any() else left.astype(int)  # a penalty leaves fractions
        self.edf = (table["nobs"] - table["df_resid"]).rename("edf")

        failed = sorted(causes)
        self.converged = pd.Series(~np.isin(np.arange(len(keys)), failed), keys, name="converged")
        self.failures = pd.Series([causes[g] for g in failed], keys[failed], object, "failure")

    def to_frame(self) -> pd.DataFrame:
        """Return a long frame: the keys, ``parameter``, ``estimate``, ``bse`` and ``converged``."""
        group, parameter = np.nonzero(self.params.notna().to_numpy())
        values = {
            "parameter": self.params.columns[parameter],
            "estimate": self.params.to_numpy()[group, parameter],
            "bse": self.bse.to_numpy()[group, parameter],
            "converged": self.converged.to_numpy()[group],
        }
        return pd.DataFrame(values, self.params.index[group]).reset_index(allow_duplicates=True)

    def summary_frame(self) -> pd.DataFrame:
        """Return each group's statistics, with the cause of any failure."""
        columns = self.nobs, self.df_resid, self.llf, self.aic, self.bic, self.deviance, self.scale
        failure = np.full(len(self), None)
        failure[~self.converged.to_numpy()] = self.failures.to_numpy()
        table = {column.name: column.to_numpy() for column in (*columns, self.converged)}
        return pd.DataFrame(table | {"failure": failure}, self.params.index)

    def __getitem__(self, key: Hashable) -> ResultsWrapper:
        keys = self._grouped.keys
        parts = key if isinstance(key, tuple) else (key,)
        key = parts if keys.nlevels > 1 or len(parts) > 1 else parts[0]
        if len(parts) != keys.nlevels or key not in keys:
            raise KeyError(
                f"There is no group {msg.label(key)}. The groups, by {msg.listing(keys.names)}, "
                f"are {msg.listing(keys, 3)}."
            )
        group = int(np.ravel(np.arange(len(keys))[keys.get_loc(key)])[0])
        if self._grouped.key_is_missing[group]:
            raise ValueError(self._grouped.why_key_fails(group))
        return self._grouped.recipe(group).fit()

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._grouped.keys)

    def __len__(self) -> int:
        return len(self._grouped.keys)

    def __repr__(self) -> str:
        name, by = self._grouped.model_class.__name__, msg.listing(self._grouped.keys.names)
        return f"<{name} results by {by}: {len(self)} groups, {len(self.failures)} failed>"


def fit_groups(
    model_class: type[MortalityModel],
    formula: str,
    data: pd.DataFrame,
    by: str | Sequence[str],
    *,
    n_jobs: int | None = None,
    progress: bool = True,
    eval_env: Any = None,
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
        The formula of every group. Knots, centres and levels are learnt within each.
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
    - a formula that learns from its rows, such as ``center(age)`` or ``bs(age, df=4)``;
    - a shape that follows a numeric covariate, such as ``makeham="year"``;
    - a robust ``cov_type``, ``start_params``, or a ``method`` other than "newton";
    - a group that lacks a level of a factor, barely determines its parameters, or fails.
    """
    if is_model_class(model_class) and not issubclass(model_class, MortalityModel):
        raise TypeError(
            f"{model_class.__name__} has no parameters to tabulate. Fit each population in a "
            "loop over data.groupby(...)."
        )
    if not (isinstance(model_class, type) and issubclass(model_class, MortalityModel)):
        raise TypeError("fit_groups takes a model's class first, such as mg.KannistoLogit.")
    data = to_pandas(data)
    if not isinstance(formula, str) or not isinstance(data, pd.DataFrame):
        raise TypeError("After the class, fit_groups takes a formula as text and a DataFrame.")
    columns = list(dict.fromkeys(by)) if pd.api.types.is_list_like(by) else [by]
    if not columns or isinstance(by, pd.Series | np.ndarray):
        raise ValueError('by takes the names of columns, as in by=["sex", "year"].')
    msg.require_columns(data, *columns)
    environment = formulas.environment_of(eval_env, depth=1)
    grouped = GroupedData(model_class, formula, data, columns, environment, options)

    causes = {g: grouped.why_key_fails(g) for g in np.flatnonzero(grouped.key_is_missing).tolist()}
    waiting = np.flatnonzero(~grouped.key_is_missing)
    run = partial(parallel.run, n_jobs=n_jobs, progress=progress, label="Groups")
    solved: list[Solved] = []
    notes: list[tuple[int | None, msg.WarningRecord]] = []
    if (spec := _try_out(grouped, waiting)) is not None and can_stack(spec, grouped):
        for pool in Pool.gather(grouped, waiting):
            stacks = [(stack,) for stack in pool.stacks(grouped.fit_options)]
            parts = [part for part in run(Stack.solve, stacks) if len(part.groups)]
            solved += parts
            notes += [(None, note) for note in pool.notes if parts]
        waiting = np.setdiff1d(waiting, np.concatenate([[], *(part.groups for part in solved)]))

    tasks = [(group, grouped.recipe(group)) for group in waiting.tolist()]
    for alone in run(_fit_alone, tasks):
        solved += [] if alone.solved is None else [alone.solved]
        notes += [(alone.group, note) for note in alone.notes]
        if alone.cause is not None:
            causes[alone.group] = alone.cause
    results = GroupedResults(grouped, solved, causes)
    _warn(results, notes)
    return results


class _Alone(NamedTuple):
    """How the fit of one group ended."""

    group: int
    solved: Solved | None
    cause: str | None
    notes: list[msg.WarningRecord]


def _fit_alone(group: int, recipe: Recipe) -> _Alone:
    try:
        with msg.collect_warnings() as notes:
            results = recipe.fit()
    except (ValueError, ArithmeticError) as error:
        return _Alone(group, None, str(error), [])
    fit, statistics = fit_of(results), np.array([[getattr(results, name) for name in STATISTICS]])
    solved = Solved(np.array([group]), fit.names, fit.params[None], fit.bse[None], statistics)
    others = [note for note in notes if note.kind != NOT_CONVERGED]
    return _Alone(group, solved, fit.estimate.failure, others)


def _try_out(grouped: GroupedData, groups: Array) -> Specification | None:
    """Specify some group's model. A fault of the call, and not of any group, is raised."""
    errors = set()
    with msg.collect_warnings():
        for group in groups[:: max(len(groups) // _TRIALS, 1)]:
            try:
                spec = specification_of(grouped.recipe(group).model())
            except ValueError as error:
                errors.add(str(error))
                continue
            given = grouped.fit_options
            clustered = str(given.get("cov_type")).lower() == "cluster"
            kind = None if clustered and given.get("cov_kwds") else given.get("cov_type")
            CovarianceOptions.read(spec.sample, given.get("scale"), kind, None, None)
            spec.estimator.require(given.get("method", "newton"))
            return spec
        if len(errors) == 1:
            try:
                grouped.recipe(groups).model()
            except ValueError as error:
                if str(error) in errors:
                    raise
    return None


def _warn(results: GroupedResults, notes: list[tuple[int | None, msg.WarningRecord]]) -> None:
    """Give one warning of each kind, and one for all failures."""
    kinds: dict[msg.WarningRecord, list[tuple[int | None, str]]] = {}
    for group, note in notes:
        kind = note._replace(text="") if note.kind else note  # its text names rows
        kinds.setdefault(kind, []).append((group, str(note)))
    for kind, cases in kinds.items():
        messages = [message for group, message in cases if group is None][:1]
        if own := [(group, message) for group, message in cases if group is not None]:
            keys = results.params.index[list(dict.fromkeys(group for group, _ in own))]
            others = f" Likewise in {msg.listing(keys[1:], 3)}." if len(keys) > 1 else ""
            messages.append(f"In group {msg.label(keys[0])}: {own[0][1]}{others}")
        msg.warn("\n".join(messages), kind.category, kind=kind.kind)
    if len(failures := results.failures):
        all_fitted = results.llf.notna().all()
        msg.warn(
            f"{len(failures)} of {len(results)} groups failed: {msg.listing(failures.index, 3)}. "
            f"See .failures for each cause. In group {msg.label(failures.index[0])}: "
            f"{failures.iloc[0]}",
            ConvergenceWarning if all_fitted else msg.DataWarning,
        )
