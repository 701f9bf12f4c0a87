"""Kaplan-Meier curves with late entry, and the survival that a fitted law gives the same lives."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.fitting.fit import Fit
from mortglm.laws.records.gauss_quadrature import GaussQuadrature
from mortglm.laws.records.time_varying import TimeVaryingTerms
from mortglm.laws.structure import LawStructure
from mortglm.plots.small_multiples import MOST_GROUPS
from mortglm.plots.survival import plot_survival
from mortglm.samples.lives import LivesSample
from mortglm.samples.spans import Spans

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ENOUGH_AT_RISK = 10  # with fewer, one early death would lower the whole of a curve
# The fitted curve is computed on this many steps of age, from about this many lives.
_N_AGE_STEPS = 100
_MOST_LIVES = 10_000
_N_EXTREME_LIVES = 500  # the earliest entries, and the latest exits, which are always among them


def draw_survival(
    fit: Fit[LawStructure],
    by: ArrayLike | None,
    age: float | None,
    alpha: float | None,
    ax: "Axes | None",
) -> "Figure":
    """Plot both curves for each group; `LawResults.plot_survival` gives the arguments."""
    lives = fit.sample
    if not isinstance(lives, LivesSample):
        raise ValueError("plot_survival needs a fit to individual lives; see from_records.")
    lives.require_data()

    groups = _split_into_groups(lives, by)
    if age is None:
        age = max(_first_age_with_enough_lives(spans) for spans in groups.values())
    else:
        age = msg.require_number("age", age)

    curves = {}
    for name, spans in groups.items():
        rows = spans.life[spans.stop > age]
        if len(rows) == 0:
            of_group = "" if name == "" else f" of {name}"
            raise ValueError(f"No life{of_group} is observed beyond age {age:g}.")
        observed = _kaplan_meier(lives, rows, age, alpha)
        fitted = _fitted_survival(fit, lives, rows, age)
        curves[name] = (observed, fitted)
    return plot_survival(curves, age, ax=ax)


def _split_into_groups(lives: LivesSample, by: ArrayLike | None) -> dict[str, Spans]:
    """Return the lives that have each value of `by`, under the group's label in the legend."""
    if by is None:
        codes = np.zeros(len(lives), dtype=int)
        labels = [""]
    else:
        codes, labels = pd.factorize(lives.align(by, "by"), sort=True)
    if len(labels) > MOST_GROUPS:
        raise ValueError(
            f"by has {len(labels)} values, and at most {MOST_GROUPS} can be shown. Put them in "
            "bands, as pd.qcut does."
        )
    column = by if isinstance(by, str) else getattr(by, "name", None)
    return {
        msg.population(label, [column]): lives.spans(np.flatnonzero(codes == code))
        for code, label in enumerate(labels)
    }


def _first_age_with_enough_lives(spans: Spans) -> float:
    """Return the first age with enough lives at risk, or else the first with the most at risk."""
    entry_ages = np.sort(spans.start)
    n_entered = np.arange(1, len(entry_ages) + 1)
    n_exited = np.searchsorted(np.sort(spans.stop), entry_ages, side="right")
    n_at_risk = n_entered - n_exited
    has_enough = n_at_risk >= min(_ENOUGH_AT_RISK, n_at_risk.max())
    return float(entry_ages[np.argmax(has_enough)])


def _kaplan_meier(lives: LivesSample, rows: Array, age: float, alpha: float | None) -> pd.DataFrame:
    """Return the ``survival`` from `age`, and given `alpha` its band, ``lower`` and ``upper``.

    A life is at risk after its entry, up to and at its exit.
    """
    spans = lives.spans(rows)
    weights = lives.deaths.weights[rows]
    entry_ages = spans.start.round(9)  # so that rounding errors do not break ties
    exit_ages = spans.stop.round(9)
    deaths = pd.Series(weights * lives.deaths.response[rows]).groupby(exit_ages).sum()
    deaths = deaths[deaths > 0]
    death_ages = deaths.index.to_numpy()

    def sum_over_risk_sets(values: Array) -> Array:
        entered = _sum_before(values, entry_ages, death_ages)
        exited = _sum_before(values, exit_ages, death_ages)
        return entered - exited

    at_risk = sum_over_risk_sets(weights)
    q = np.minimum(deaths.to_numpy() / at_risk, 1)
    survival = np.cumprod(1 - q)
    curve = pd.DataFrame({"survival": survival}, death_ages)

    if alpha is not None:
        msg.require_level(alpha)
        if lives.is_by_amount:  # unequal amounts count as fewer lives: the effective sample size
            at_risk = at_risk**2 / sum_over_risk_sets(weights**2)
        curve["lower"], curve["upper"] = _greenwood_band(survival, q, at_risk, alpha)

    plotted_ages = np.r_[age, death_ages, exit_ages.max()]
    return curve.reindex(plotted_ages, method="ffill", fill_value=1.0)


def _sum_before(values: Array, event_ages: Array, ages: Array) -> Array:
    """Return, for each of `ages`, the sum of the values whose event is strictly earlier."""
    order = np.argsort(event_ages)
    cumulative = np.append(0, values[order].cumsum())
    return cumulative[np.searchsorted(event_ages[order], ages)]


@np.errstate(all="ignore")  # the band is NaN once all at risk have died
def _greenwood_band(survival: Array, q: Array, at_risk: Array, alpha: float) -> tuple[Array, Array]:
    """Return the pointwise limits of a Kaplan-Meier curve S, symmetric in ``log(-log S)``.

    Greenwood's variance of log S is the sum of ``q / (1 - q) / at_risk`` over the ages at death.
    """
    variance = np.cumsum(q / (1 - q) / at_risk)
    log_log_se = np.sqrt(variance) / -np.log(survival)
    exponent = np.exp(special.ndtri(1 - alpha / 2) * log_log_se)
    return survival**exponent, survival ** (1 / exponent)


def _fitted_survival(
    fit: Fit[LawStructure], lives: LivesSample, rows: Array, age: float
) -> pd.Series:
    """Return the survival under the mean fitted hazard of those at risk at each age."""
    spans = lives.spans(rows)
    edges = np.linspace(age, spans.stop.max(), _N_AGE_STEPS + 1)

    # Cut a selection of the lives at the edges, and weight it up to stand for them all.
    strides = _sampling_strides(spans)
    is_selected = np.arange(len(rows)) % strides == 0
    from_age = spans._replace(start=np.maximum(spans.start, age))
    intervals = from_age.take(is_selected).cut(edges)
    lengths = intervals.stop - intervals.start
    exposure = lengths * lives.deaths.weights[intervals.life] * strides[intervals.original]

    terms = TimeVaryingTerms(fit.structure, lives)
    quadrature = GaussQuadrature(fit.structure, lives, terms, fit.structure.predictor.refinement)
    integral = quadrature.integral(intervals._replace(original=np.arange(len(lengths))))
    expected_deaths = exposure * integral.at(fit.working_params).value

    steps = np.searchsorted(edges, (intervals.start + intervals.stop) / 2) - 1
    step_deaths = np.bincount(steps, expected_deaths, minlength=_N_AGE_STEPS)
    step_exposure = np.bincount(steps, exposure, minlength=_N_AGE_STEPS)
    step_hazards = step_deaths / np.where(step_exposure > 0, step_exposure, 1)
    cumulative_hazard = np.append(0, (step_hazards * np.diff(edges)).cumsum())
    return pd.Series(np.exp(-cumulative_hazard), edges)


def _sampling_strides(spans: Spans) -> Array:
    """Return for each life the k such that one in k of the lives like it is selected.

    The youngest and the oldest ages have few lives, all of which are kept.
    """
    rank_by_entry = spans.start.argsort().argsort()
    rank_by_latest_exit = (-spans.stop).argsort().argsort()
    is_extreme = np.minimum(rank_by_entry, rank_by_latest_exit) < _N_EXTREME_LIVES
    return np.where(is_extreme, 1, len(spans.life) // _MOST_LIVES + 1)
