"""`Estimates`: labelled values with their joint error, and what can be asked of them."""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.stats.multitest import multipletests
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mortglm import _messages as msg
from mortglm._printed import PrintedTable, printed_table
from mortglm._typing import Array, Seed
from mortglm.estimates import joint
from mortglm.estimates.arithmetic import LabelledValues
from mortglm.estimates.delta import Linearised
from mortglm.estimates.draws import Drawn, difference_of
from mortglm.estimates.functions import EXP, LOG, Linear, diagonal, selection
from mortglm.estimates.levels import (
    Contrasts,
    Levels,
    Strata,
    Weights,
    contrasts,
    read_weights,
    require_comparisons,
)
from mortglm.estimates.profile import profile_limits, profile_statistics
from mortglm.estimates.scales import Scale, with_gamma_errors
from mortglm.estimates.sources import dense
from mortglm.plots.forest import plot_forest

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SIMULTANEOUS = "simultaneous"
_COLUMNS = ["estimate", "se", "lower", "upper"]
_MOST_PROFILED_IN_DISPLAY = 200  # more would keep a notebook waiting


class Estimates(LabelledValues):
    r"""Labelled values with their joint error. Made by ``estimate``.

    The error is that of the delta method, or that of a bootstrap's or simulation's draws. With the
    Jacobian :math:`J` in parameters of covariance :math:`V`, the delta method gives

    .. math:: \operatorname{cov} = J V J'.

    ``estimates[label]`` selects rows, as ``.loc`` does. The operators ``+ - * / **``, ``np.log``
    and ``np.exp`` give `Estimates` again, and pair rows by their labels. Estimates from one fit,
    table, bootstrap or simulation keep their covariance, and others count as independent.

    Rates and ratios have their limits and tests on the log scale, and probabilities on the logit
    scale. `se` is always that of the values themselves.
    """

    @property
    def index(self) -> pd.Index:
        """The labels, with a level for each covariate, age or year that varies."""
        return pd.Index([self._title]) if self._labels is None else self._labels

    @property
    def estimate(self) -> pd.Series:
        """The values. From a simulation, the paths' mean on the scale of the limits."""
        return pd.Series(self._values.values, self.index, name="estimate", copy=True)

    @property
    def se(self) -> pd.Series:
        """The standard errors. As in `cov`, an estimate on its bound counts as fixed."""
        return pd.Series(self._linearised.se, self.index, name="se", copy=True)

    def cov(self) -> pd.DataFrame:
        """Return the covariance of the values."""
        joint.require_few_values(len(self))
        return pd.DataFrame(dense(self._linearised.covariance()), self.index, self.index)

    def conf_int(
        self, alpha: float = 0.05, *, adjust: str | None = None, rng: Seed = 0
    ) -> pd.DataFrame:
        """Return the columns ``lower`` and ``upper`` of `summary_frame`."""
        return self.summary_frame(alpha, adjust=adjust, rng=rng)[["lower", "upper"]]

    def summary_frame(
        self, alpha: float = 0.05, *, adjust: str | None = None, rng: Seed = 0
    ) -> pd.DataFrame:
        """Return the estimates with their standard errors and limits, and any tests.

        Parameters
        ----------
        alpha : float
            One less the level of the limits.
        adjust : str, optional
            Correct the p-values for there being many rows: by a method of statsmodels'
            ``multipletests``, such as "holm" or "fdr_bh", or by "simultaneous". That is the
            distribution of the largest t, and it also widens the limits so that all hold at once.
        rng : int or Generator
            For the draws from that distribution.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``. A difference or a ratio also has the
            ``statistic`` and two-sided ``pvalue`` of the hypothesis that it is 0, or 1. The
            statistic is z or t; where the limits are profiled, the signed root of the deviance.
        """
        msg.require_level(alpha)
        largest_t = None
        pointwise_alpha = alpha
        if adjust == SIMULTANEOUS:
            largest_t = joint.LargestT.of(self._on_scale, rng)
            pointwise_alpha = largest_t.pointwise_alpha(alpha)
        elif adjust is not None and self._null is None:
            raise ValueError(
                f"adjust={adjust!r} corrects tests, and these estimates have none. Take a "
                f'contrast() first, or widen the limits with adjust="{SIMULTANEOUS}".'
            )

        columns = [self._values.values, self._linearised.se, *self._limits(pointwise_alpha, alpha)]
        frame = pd.DataFrame(np.column_stack(columns), self.index, _COLUMNS)
        if self._null is None:
            return frame

        null = self._scale.function(self._null)
        statistics = profile_statistics(self._on_scale, null, self._is_profiled)
        self._warn_if_profile_failed(np.isnan(statistics) & np.isfinite(null))
        pvalues = self._on_scale.pvalues(statistics)
        # The search for a limit is local, and may stop just short of a value that the test keeps.
        is_kept = self._is_profiled & (pvalues > pointwise_alpha)
        frame["lower"] = np.where(is_kept, np.minimum(frame["lower"], self._null), frame["lower"])
        frame["upper"] = np.where(is_kept, np.maximum(frame["upper"], self._null), frame["upper"])
        if largest_t is not None:
            pvalues = largest_t.adjust(pvalues)
        elif adjust is not None:
            pvalues = _adjusted(pvalues, alpha, adjust)
        return frame.assign(statistic=statistics, pvalue=pvalues)

    def summary(
        self, alpha: float = 0.05, *, adjust: str | None = None, rng: Seed = 0
    ) -> PrintedTable:
        """Return `summary_frame` as a finished table, which has ``as_html`` and ``as_latex``."""
        frame = self.summary_frame(alpha, adjust=adjust, rng=rng)
        title = self._title[0].upper() + self._title[1:]
        if self._labels is None:
            frame.index = pd.Index([""])
        return printed_table(frame, title, [self._describe_method(alpha, adjust)])

    def contrast(
        self, level: Levels = None, *, against: Hashable = None, ratio: bool = False
    ) -> "Estimates":
        """Compare the values of one level of the index, within each combination of the others.

        Parameters
        ----------
        level : str or list of str, optional
            The level's name, such as "sex"; by default, all the levels together.
        against : label, "mean" or "pairs", optional
            What each value is set against: by default, the first. "pairs" sets each against every
            earlier one.
        ratio : bool
            Divide, rather than subtract. The "mean" is then the geometric one.

        Returns
        -------
        Estimates
            Each row keeps its label, but a pair is labelled as in "b - a".
        """
        chosen = contrasts(self._labels, level, against, " / " if ratio else " - ")
        if against == "pairs":
            title = f"{self._title}: {'ratios' if ratio else 'differences'} of pairs"
        else:
            title = (
                f"{self._title}: {'ratio to' if ratio else 'difference from'} {chosen.reference}"
            )
        if not ratio:
            differences = _differences(self._widened()._values, chosen)  # noqa: SLF001
            return self._derived(differences, chosen.index, title, "identity", null=0.0)
        self._require_positive("A ratio")
        self._warn_if_no_deaths()
        ratios = _differences(self._values.apply(LOG), chosen).apply(EXP)
        return self._derived(ratios, chosen.index, title, "log", null=1.0)

    def mean(self, level: Levels = None, *, weights: Weights = None) -> "Estimates":
        r"""Average over a level of the index, within each combination of the others.

        .. math:: \bar e = \sum_k w_k e_k \Big/ \sum_k w_k

        Parameters
        ----------
        level : str or list of str, optional
            By default, all the levels.
        weights : Series, dict or list, optional
            By the values of that level, or a Series by any levels of the index. They count as
            known. By default they are equal.
        """
        strata = Strata.of(self._labels, level)
        by_row = read_weights(weights, self.index, strata)
        function = Linear(strata.means(by_row))
        strata.warn_if_unbalanced(by_row)
        title = f"{self._title}: mean over {msg.listing(strata.compared.names)}"
        null = None if self._null is None else function(self._null)
        is_plain = not self._scale.shift.any() and (self._scale.factor == 1).all()
        link = self._scale.link if is_plain or self._scale.is_proportional else "identity"
        means = self._derived(self._values.apply(function), strata.labels, title, link, null)
        if not self._scale.is_proportional or np.isnan(self._scale.largest_weight).any():
            return means
        # A mean of weighted sums of deaths is one again.
        one_death = (function.matrix @ diagonal(self._scale.one_death)).max(axis=1).toarray()
        scale = replace(Scale.of(link, len(means)), largest_weight=one_death.ravel())
        return replace(means, _scale=scale)

    def test(self, level: Levels = None, *, by: Levels = None) -> pd.Series | pd.DataFrame:
        r"""Test that a level of the index makes no difference, in any combination of the others.

        .. math:: W = d' C^{-} d

        Here :math:`d` holds the differences from the most precise value, on the limits' scale,
        and :math:`C` is their covariance, whose rank gives the degrees of freedom. Where the limits
        are profiled, the statistic is the likelihood ratio's. Missing values are left out.

        Parameters
        ----------
        level : str or list of str, optional
            By default, all the levels that are not in `by`.
        by : str or list of str, optional
            Make a separate test for each value of these other levels.

        Returns
        -------
        Series or DataFrame
            The chi-square ``statistic``, ``df`` and ``pvalue``; with `by`, a row for each value. If
            the fit estimated a scale, the statistic is F, and there is also ``df_denom``.
        """
        parts = None if by is None else Strata.by(self._labels, by)
        if parts is not None and level is None:
            level = list(parts.compared.names)
        require_comparisons(self.index, Strata.of(self._labels, level))
        self._warn_of_missing("test")
        if parts is None:
            return self._test(level)
        tests = [self._take(rows, parts.compared[rows])._test(level) for rows in parts.members()]  # noqa: SLF001
        return pd.DataFrame(tests, parts.labels)

    def rank(
        self, level: Levels = None, *, ascending: bool = True, alpha: float = 0.05, rng: Seed = 0
    ) -> pd.DataFrame:
        """Rank the values of a level of the index, within each combination of the others.

        The limits are quantiles of the ranks of normal draws that have the estimates' covariance.

        Parameters
        ----------
        level : str or list of str, optional
            By default, all the rows are ranked together.
        ascending : bool
            Whether rank 1 is the lowest value, as in pandas.
        alpha : float
            One less the level of the limits.
        rng : int or Generator

        Returns
        -------
        DataFrame
            The rank as ``estimate``, with its ``se``, ``lower`` and ``upper``.
        """
        msg.require_level(alpha)
        self._warn_of_missing("ranking")
        generator = np.random.default_rng(rng)
        values = self._comparable().apply(Linear(diagonal(np.full(len(self), 2.0 * ascending - 1))))
        is_known = np.isfinite(values.values) & np.isfinite(values.se)
        ranks = np.full((len(self), len(_COLUMNS)), np.nan)
        for rows in Strata.of(self._labels, level).members():
            rows = rows[is_known[rows]]
            if len(rows):
                ranks[rows] = joint.rank_limits(values.take(rows), alpha, generator)
        return pd.DataFrame(ranks, self.index, _COLUMNS)

    def plot(
        self,
        *,
        alpha: float = 0.05,
        adjust: str | None = None,
        sort: bool = False,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw a forest plot: each estimate with its limits, and a line at no difference.

        Parameters
        ----------
        alpha, adjust
            As in `summary_frame`.
        sort : bool
            Order the rows by their estimates.
        ax : Axes, optional
        """
        frame = self.summary_frame(alpha, adjust=adjust)
        if self._labels is None:
            frame.index = pd.Index([""])
        if sort:
            frame = frame.sort_values("estimate", ascending=False)
        null = None if self._null is None or np.ptp(self._null) > 0 else self._null[0]
        return plot_forest(frame, self._title, null, log=self._scale.is_proportional, ax=ax)

    def __repr__(self) -> str:
        return repr(self._display())

    def _repr_html_(self) -> str | None:
        return self._display()._repr_html_()

    def _display(self) -> PrintedTable:
        if self._is_profiled.sum() <= _MOST_PROFILED_IN_DISPLAY:
            return self.summary()
        frame = pd.concat([self.estimate, self.se], axis=1)
        return printed_table(frame, self._title, ["summary() profiles the limits."])

    @cached_property
    def _linearised(self) -> Linearised:
        return self._values.linearised()

    @cached_property
    def _on_scale(self) -> Linearised:
        return self._values.apply(self._scale.function).linearised()

    @cached_property
    def _is_profiled(self) -> Array:
        if self._method is None:
            return self._linearised.is_near_bound
        return np.full(len(self), self._method == "profile")

    def _comparable(self) -> Linearised:
        """Return the values on the scale of their limits, if that is the same for all."""
        scale = self._scale
        is_common = np.ptp(scale.shift) == 0 and np.ptp(scale.factor) == 0 and scale.factor[0] > 0
        is_finite = np.isfinite(self._on_scale.values) | np.isnan(self._values.values)
        if is_common and is_finite.all():
            return self._on_scale
        return with_gamma_errors(self._linearised, scale)

    def _limits(self, alpha: float, joint_alpha: float) -> tuple[Array, Array]:
        """Return limits of level 1 - `alpha` each, which all hold with 1 - `joint_alpha`."""
        if isinstance(self._values, Drawn):
            return self._values.limits(alpha, joint_alpha, self._scale)
        values = self._values.values
        se = self._values.se
        limits = np.array(profile_limits(self._on_scale, alpha, self._is_profiled))
        self._warn_if_profile_failed(np.isnan(limits).any(axis=0))
        limits = self._scale.inverse(limits)
        limits = np.where((se == 0) & np.isinf(self._on_scale.values), values, limits)
        has_gamma = self._scale.has_gamma(values, se)
        if has_gamma.any():
            limits = np.where(has_gamma, self._scale.gamma_limits(values, se, alpha), limits)
        # A negative factor has turned the limits round.
        lower, upper = np.where(self._scale.factor > 0, limits, limits[::-1])
        return lower, upper

    def _test(self, level: Levels) -> pd.Series:
        values = self._comparable()
        se = np.where(np.isfinite(values.values), values.se, np.nan)
        references = Strata.of(self._labels, level).least(se)
        rows = np.flatnonzero(np.isfinite(se) & (references != np.arange(len(self))))
        differences = difference_of(
            values, selection(rows, len(self)), selection(references[rows], len(self))
        ).linearised()
        profiled = bool(self._is_profiled.any())
        return joint.joint_test(differences, np.zeros(len(differences)), profiled=profiled)

    def _warn_of_missing(self, subject: str) -> None:
        is_missing = ~np.isfinite(self._values.values) | ~np.isfinite(self._linearised.se)
        if is_missing.any():
            msg.warn(
                f"The {subject} leaves out {msg.listing(self.index[is_missing], 3)}, for lack of "
                "an estimate or of its standard error.",
                kind="missing estimates",
                remedy="Select the other rows to confirm that.",
            )

    def _warn_if_profile_failed(self, is_missing: Array) -> None:
        has_failed = is_missing & self._is_profiled & (self._on_scale.se > 0)
        if has_failed.any():
            msg.warn(
                f"The profile likelihood of {msg.listing(self.index[has_failed], 3)} could not be "
                "followed far enough, so a limit or a test is NaN. The data may set no limit.",
                ConvergenceWarning,
                kind="profile failed",
                remedy="Choose a simpler model, or use res.bootstrap().estimate(...).",
            )

    def _describe_method(self, alpha: float, adjust: str | None) -> str:
        has_gamma = self._scale.has_gamma(self._values.values, self._linearised.se)
        if isinstance(self._values, Drawn):
            method = f"from {len(self._values.draws):,} draws"
        elif has_gamma.all():
            method = "from the gamma distribution"
        elif self._is_profiled.any():
            method = "by profile likelihood" + ("" if self._is_profiled.all() else " near a bound")
        elif self._scale.link == "identity":
            method = "by the delta method"
        else:
            method = f"by the delta method on the {self._scale.link} scale"
        if has_gamma.any() and not has_gamma.all():
            method += ", or from the gamma distribution where deaths are few"

        kind = "Simultaneous " if adjust == SIMULTANEOUS else ""
        note = f"{kind}{100 * (1 - alpha):g} % limits {method}."
        if adjust is not None and self._null is not None:
            note += f" P-values are adjusted ({adjust})."
        return note


def _differences(values: Linearised | Drawn, chosen: Contrasts) -> Linearised | Drawn:
    """Return each row less its reference."""
    size = len(values.values)
    identity = diagonal(np.ones(size))
    with_means = values.apply(Linear(sparse.vstack([identity, chosen.means], format="csr")))
    width = len(with_means.values)
    rows = selection(chosen.rows, width)
    return difference_of(with_means, rows, selection(size + chosen.references, width))


def _adjusted(pvalues: Array, alpha: float, method: str) -> Array:
    """Correct the p-values by statsmodels. Those that are missing do not count."""
    is_tested = ~np.isnan(pvalues)
    adjusted = pvalues.copy()
    if not is_tested.any():
        return adjusted
    try:
        with np.errstate(divide="ignore"):  # at a p-value of 1
            _, adjusted[is_tested], _, _ = multipletests(pvalues[is_tested], alpha, method)
    except ValueError:
        raise ValueError(
            f'adjust must be "{SIMULTANEOUS}" or a method of statsmodels\' multipletests, such as '
            f'"holm", "bonferroni" or "fdr_bh", not {method!r}.'
        ) from None
    return adjusted
