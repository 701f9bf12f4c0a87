"""Plots of laws: the observed logits before a fit, and the fitted rates after it."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from mortglm import _messages as msg
from mortglm._frames import require_frame
from mortglm._typing import Array
from mortglm.base.access import fit_of
from mortglm.base.results import MortalityResults
from mortglm.engine.transforms import TRANSFORMS
from mortglm.estimates.delta import Linearised
from mortglm.estimates.profile import profile_limits, wald_misleads
from mortglm.fitting.estimators import choose_estimator, standard_estimators
from mortglm.fitting.fit import Fit
from mortglm.inference.prediction import PredictionRows, get_prediction, linearised_log_rates
from mortglm.laws.structure import LawStructure
from mortglm.plots.rates import plot_logits, plot_rates
from mortglm.plots.small_multiples import MOST_GROUPS
from mortglm.samples.checks import check_observations, warn_of_repeats
from mortglm.samples.populations import At, Populations
from mortglm.samples.reading import Request, read_sample
from mortglm.samples.sample import Sample
from mortglm.samples.source import Source

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PROFILED_ROWS = 60  # of all the bands of one fit
_FEWEST_PROFILED_AGES = 7  # of each band


def plot_logit(
    data: pd.DataFrame,
    *,
    family: str = "poisson",
    by: str | Sequence[str] | None = None,
    deaths: str = "deaths",
    exposure: str | None = "exposure",
    age: str = "age",
    width: str = "width",
    alpha: float = 0.05,
    ax: "Axes | None" = None,
) -> "Figure":
    """Plot the logit of the observed rates against mid-age. Under Kannisto's law it is straight.

    Each point has its delta-method interval, and each population a least-squares line to judge
    it by. A row with no logit is left out with a warning.

    Parameters
    ----------
    data : DataFrame
        One row per cell.
    family : {"poisson", "binomial"}
        Whether the exposure is person-years or the number alive at the start.
    by : str or list of str, optional
        The columns that tell populations apart; by default ``sex`` and ``year``, where they vary.
    deaths, exposure, age, width : str
        The names of these columns. With ``exposure=None``, `deaths` names a column of rates, or
        of probabilities under the binomial family.
    alpha : float
        One less the level of the intervals.
    ax : Axes, optional
    """
    msg.require_choice("family", family, ("poisson", "binomial"))
    msg.require_level(alpha)
    data = require_frame(data)
    if by is None:
        by = [name for name in ("sex", "year") if name in data and data[name].nunique() > 1]
    by = [by] if isinstance(by, str) else list(by)
    msg.require_columns(data, deaths, age, *by)

    # Read the rows as least squares on the logit scale does.
    roles = {"exposure": exposure, "age": age, "width": width}
    roles |= {f"by {name}": name for name in by}
    sample = read_sample(Source(data, deaths, f"{deaths!r} ~ 1"), Request(roles, family))
    method = "ols" if exposure is None else "wls"
    estimator = choose_estimator(standard_estimators(method), method, sample, TRANSFORMS["logit"])
    sample = estimator.select_usable_rows(check_observations(sample))
    logits = estimator.criterion(sample.deaths)

    # The column "root" is the square root of each point's weight.
    mid_ages = pd.Index(sample.numbers("age") + logits.width / 2)
    points = pd.DataFrame({"logit": logits.response, "root": np.sqrt(logits.weights)}, mid_ages)
    if exposure is not None:
        points["margin"] = special.ndtri(1 - alpha / 2) / points["root"]

    codes, names = _number_populations(sample, by)
    warn_of_repeats(sample, codes, mid_ages.to_numpy())
    populations = {name: _with_line(points[codes == code]) for code, name in enumerate(names)}
    return plot_logits(populations, ax=ax)


def _number_populations(sample: Sample, by: list[str]) -> tuple[Array, list[str]]:
    """Return the number of each row's population, and the populations' names for a legend."""
    keys = sample.frame.set_index(by).index if by else pd.Index([""] * len(sample))
    codes, labels = keys.factorize(sort=True)
    if len(labels) > MOST_GROUPS:
        raise ValueError(
            f"The data hold {len(labels)} values of {msg.listing(by)}, and at most "
            f"{MOST_GROUPS} can be shown. Select some."
        )
    return codes, _legend_names(labels.set_names(keys.names))


def _with_line(points: pd.DataFrame) -> pd.DataFrame:
    """Sort one population's logits by age, and add their weighted least-squares ``line``."""
    points = points.sort_index()
    degree = min(points.index.nunique() - 1, 1)
    coefficients = np.polyfit(points.index, points["logit"], degree, w=points["root"])
    return points.assign(line=np.polyval(coefficients, points.index))


def plot_laws(
    results: Mapping[str, MortalityResults] | Iterable[MortalityResults],
    at: At = None,
    *,
    to_age: float | None = 120,
    alpha: float | None = None,
    log: bool = True,
    ax: "Axes | None" = None,
) -> "Figure":
    """Plot fitted laws over the observed rates, each at the middle of its age group.

    Parameters
    ----------
    results : mapping or iterable of fitted laws
        A mapping's keys are the labels; otherwise the classes' names are.
    at : dict, optional
        The values of covariates, as in ``{"sex": "male"}``. Those left open get a curve for each
        of their values. Rows that a formula does not tell apart are pooled into one point.
    to_age : float or None
        Extrapolate to this age, with dashes. None keeps to the ages fitted.
    alpha : float or None
        One less the level of a pointwise confidence band. None draws no band. It is profiled if
        a shape lies so near to its bound that the delta method would mislead.
    log : bool
        Whether the vertical scale is logarithmic.
    ax : Axes, optional
        More than ten populations get a panel each, and then need as many Axes.

    Notes
    -----
    A formula that cannot be extrapolated is drawn over the fitted ages only, with a warning unless
    age is a factor.
    """
    observed, curves = _observed_and_fitted(_fits_by_label(results), at, to_age, alpha)
    return plot_rates(observed, curves, log=log, ax=ax)


def plot_components(
    fit: Fit[LawStructure],
    at: At,
    component_params: Mapping[str, Array],
    *,
    to_age: float | None,
    alpha: float | None,
    log: bool,
    ax: "Axes | None",
) -> "Figure":
    """Plot a law and its components, each given by working parameters that remove the others."""
    observed, curves = _observed_and_fitted({fit.name: fit}, at, to_age, alpha)
    with msg.collect_warnings():  # computing the curves has issued the same warnings
        populations = Populations.every(fit.sample, fit.structure.variables, at)
        ages, widths = fit.sample.age_groups()
        rows = PredictionRows(fit.spec, populations.frame(ages, widths=widths), "rate", {})

    components = {}
    for name, working in component_params.items():
        rates = rows.predict(working).reshape(len(populations), -1)
        components[name.removeprefix("the ")] = pd.DataFrame(
            rates.T, index=ages + widths / 2, columns=_legend_names(populations.labels)
        )
    return plot_rates(observed, curves, components=components, log=log, ax=ax)


def _fits_by_label(results: Mapping[str, Any] | Iterable[Any]) -> dict[str, Fit[LawStructure]]:
    """Label each fit by its key, or else by its law's name, with a number if that name repeats."""
    if hasattr(results, "model"):  # a single fit
        results = [results]
    all_results: list[Any] = list(results.values() if isinstance(results, Mapping) else results)
    if not all_results or not all(hasattr(result, "law_params") for result in all_results):
        raise TypeError("plot_laws takes a list or a dict of fitted laws.")
    if isinstance(results, Mapping):
        return {str(label): fit_of(result) for label, result in results.items()}

    fits = [fit_of(result) for result in all_results]
    names = [fit.name for fit in fits]
    labelled = {}
    for number, fit in enumerate(fits, start=1):
        label = f"{fit.name} ({number})" if names.count(fit.name) > 1 else fit.name
        labelled[label] = fit
    return labelled


def _observed_and_fitted(
    fits: Mapping[str, Fit[LawStructure]], at: At, to_age: float | None, alpha: float | None
) -> tuple[dict[str, pd.Series], dict[tuple[str, str], pd.DataFrame]]:
    """Return the observed rates of each population, and the curves by law and population."""
    crude_rates: dict[str, list[pd.Series]] = {}  # by population, one Series from each fit
    curves = {}
    all_variables = {name for fit in fits.values() for name in fit.structure.variables}
    for law, fit in fits.items():
        variables = fit.structure.variables
        at_of_law = at
        if isinstance(at, Mapping):  # a covariate of one law need not be another's
            only_in_others = all_variables - set(variables)
            at_of_law = {name: value for name, value in at.items() if name not in only_in_others}
        if fit.sample.time_varying_columns:  # cells have a curve for each of their durations
            at_of_law = fit.structure.complete_at(fit.sample, at_of_law, over_years=False)
        populations = Populations.every(fit.sample, variables, at_of_law, most=MOST_GROUPS)

        fitted = _fitted_curves(fit, populations, to_age, alpha)
        for position, name in enumerate(_legend_names(populations.labels)):
            curves[law, name] = fitted[position]
            rates = _crude_rates(populations, position)
            if len(rates) > 0:
                crude_rates.setdefault(name, []).append(rates)

    observed = {}
    for name, from_each_fit in crude_rates.items():
        distinct_points = pd.concat(from_each_fit).reset_index().drop_duplicates()
        observed[name] = distinct_points.set_index("age")["rate"]
    return observed, curves


def _fitted_curves(
    fit: Fit[LawStructure], populations: Populations, to_age: float | None, alpha: float | None
) -> list[pd.DataFrame]:
    """Return each population's fitted rates by mid-age, up to `to_age` if the formula allows."""
    fitted_ages, fitted_widths = fit.sample.age_groups()
    predicted = None
    if to_age is not None:
        try:
            ages, widths = fit.structure.age_groups(fit.sample, fitted_ages[0], to_age)
            frame = populations.frame(ages, widths=widths)
            predicted = get_prediction(fit, frame)
        except ValueError as error:
            reason = str(error).splitlines()[0]
    if predicted is None:
        ages = fitted_ages
        widths = fitted_widths
        frame = populations.frame(ages, widths=widths)
        predicted = get_prediction(fit, frame)
        if to_age is not None:
            msg.warn(
                f"The law is drawn over the fitted ages only, as it cannot be taken to {to_age}. "
                f"{reason} Pass to_age=None to accept this without a warning."
            )

    table = predicted.predicted.to_frame("rate")
    if alpha is not None:
        with msg.collect_warnings():  # the prediction has given its own, and the band is profiled
            table = table.join(predicted.conf_int(alpha))
            log_rates = linearised_log_rates(fit, PredictionRows(fit.spec, frame, "rate", {}))
        if wald_misleads(log_rates):
            table[["lower", "upper"]] = _profiled_band(log_rates, alpha, len(populations))
    mid_ages = ages + widths / 2
    is_extrapolated = mid_ages > (fitted_ages + fitted_widths).max()

    curves = []
    for first_row in range(0, len(table), len(ages)):
        curve = table[first_row : first_row + len(ages)].set_axis(mid_ages)
        curves.append(curve.assign(extrapolated=is_extrapolated))
    return curves


def _profiled_band(log_rates: Linearised, alpha: float, n_curves: int) -> Array:
    """Return the rates' profile limits, as rows by the two sides.

    Some ages of each curve are profiled, and the gap to the Wald limits is interpolated between.
    """
    rows = np.arange(len(log_rates))
    curves = rows.reshape(n_curves, -1)
    n_ages = max(_PROFILED_ROWS // n_curves, _FEWEST_PROFILED_AGES)
    knots = np.unique(curves[:, np.linspace(0, curves.shape[1] - 1, n_ages).round().astype(int)])
    wald = np.array(log_rates.limits(alpha))
    gaps = np.array(profile_limits(log_rates, alpha, np.isin(rows, knots))) - wald
    return np.exp(wald + [np.interp(rows, knots, gap[knots]) for gap in gaps]).T


def _crude_rates(populations: Populations, position: int) -> pd.Series:
    """Return one population's crude rates by mid-age, with the rows that least squares drops."""
    sample = populations.sample.before_estimator
    has_age = ~np.isnan(sample.numbers("age"))
    return sample.crude_rates(populations.members(sample.frame, position) & has_age)


def _legend_names(labels: pd.Index | None) -> list[str]:
    """Write each population's label for a legend."""
    return [""] if labels is None else [msg.population(label, labels.names) for label in labels]
