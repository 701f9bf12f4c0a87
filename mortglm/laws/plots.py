"""The plots of laws: before any fit, and after."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from mortglm import _messages as msg
from mortglm._frames import to_frame
from mortglm._typing import Array
from mortglm.base.access import fit_of
from mortglm.engine.transforms import TRANSFORMS
from mortglm.fitting.estimators import choose_estimator, plain
from mortglm.fitting.fit import Fit
from mortglm.inference.prediction import NewRows, prediction
from mortglm.laws.structure import LawStructure
from mortglm.plots.rates import plot_logits, plot_rates
from mortglm.samples.checks import check_observations, warn_of_repeats
from mortglm.samples.populations import At, Populations
from mortglm.samples.reading import Request, read_sample
from mortglm.samples.source import Source

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CURVES = 10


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
    ax: Any = None,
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
    data = to_frame(data)
    if by is None:
        by = [name for name in ("sex", "year") if name in data and data[name].nunique() > 1]
    by = [by] if isinstance(by, str) else list(by)
    msg.require_columns(data, deaths, age, *by)
    roles = {"exposure": exposure, "age": age, "width": width} | {f"by {name}": name for name in by}
    rows = read_sample(Source(data, deaths, f"{deaths!r} ~ 1"), Request(roles, family))
    name = "ols" if exposure is None else "wls"
    estimator = choose_estimator(plain(name), name, rows, TRANSFORMS["logit"])
    rows = estimator.adopt(check_observations(rows))
    logits = estimator.criterion(rows.deaths)

    middles = pd.Index(rows.numbers("age") + logits.width / 2)
    points = pd.DataFrame({"logit": logits.response, "root": np.sqrt(logits.weights)}, middles)
    if exposure is not None:
        points["margin"] = special.ndtri(1 - alpha / 2) / points["root"]
    keys = rows.frame.set_index(by).index if by else pd.Index([""] * len(rows))
    codes, labels = keys.factorize(sort=True)
    if len(labels) > _MOST_CURVES:
        raise ValueError(
            f"The data hold {len(labels)} values of {msg.listing(by)}, and at most "
            f"{_MOST_CURVES} can be shown. Select some."
        )
    warn_of_repeats(rows, codes, middles.to_numpy())
    populations = {}
    for code, label in enumerate(_names_of(labels.set_names(keys.names))):
        part = points[codes == code].sort_index()
        degree = min(part.index.nunique() - 1, 1)
        line = np.polyfit(part.index, part["logit"], degree, w=part["root"])
        populations[label] = part.assign(line=np.polyval(line, part.index))
    return plot_logits(populations, ax=ax)


def plot_laws(
    results: Mapping[str, Any] | Iterable[Any],
    at: At = None,
    *,
    to_age: float | None = 120,
    alpha: float | None = None,
    log: bool = True,
    ax: Any = None,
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
        One less the level of a pointwise confidence band. None draws no band.
    log : bool
        Whether the vertical scale is logarithmic.
    ax : Axes, optional

    Notes
    -----
    A formula that cannot be extrapolated, such as ``C(age)``, is drawn over the fitted ages only.
    """
    return plot_rates(*_rates(_named(results), at, to_age, alpha), log=log, ax=ax)


def plot_components(
    fit: Fit,
    at: At,
    components: Mapping[str, Array],
    *,
    to_age: float | None,
    alpha: float | None,
    log: bool,
    ax: Any,
) -> "Figure":
    """Plot a law, and what it gives at the working parameters of each of its components."""
    observed, curves = _rates({fit.name: fit}, at, to_age, alpha)
    with msg.collect_warnings():  # the curves have had their say
        populations = Populations.every(fit.sample, fit.structure.variables, at)
        ages, widths = fit.sample.age_groups()
        rows = NewRows(fit.spec, populations.frame(ages, widths=widths), "rate", {})
    parts = {}
    for name, working in components.items():
        rates = rows.predict(working).reshape(len(populations), -1)
        parts[name.removeprefix("the ")] = pd.DataFrame(
            rates.T, ages + widths / 2, _names_of(populations.labels)
        )
    return plot_rates(observed, curves, components=parts, log=log, ax=ax)


def _rates(
    fits: Mapping[str, Fit], at: At, to_age: float | None, alpha: float | None
) -> tuple[dict[str, pd.Series], dict[tuple[str, str], pd.DataFrame]]:
    """Return the observed rates of each population, and the curves by law and population."""
    points: dict[str, list[pd.Series]] = {}
    curves = {}
    known = {name for fit in fits.values() for name in fit.structure.variables}
    for law, fit in fits.items():
        own = at
        if isinstance(at, Mapping):  # a covariate of one law need not be another's
            own = {k: v for k, v in at.items() if k in fit.structure.variables or k not in known}
        populations = Populations.every(fit.sample, fit.structure.variables, own, most=_MOST_CURVES)
        fitted = _curves(fit, populations, to_age, alpha)
        for position, name in enumerate(_names_of(populations.labels)):
            curves[law, name] = fitted[position]
            if len(seen := _observed(populations, position)):
                points.setdefault(name, []).append(seen)
    observed = {
        name: pd.concat(parts).reset_index().drop_duplicates().set_index("age")["rate"]
        for name, parts in points.items()
    }
    return observed, curves


def _names_of(labels: pd.Index | None) -> list[str]:
    """Write each population's label for a legend."""
    return [""] if labels is None else [msg.population(label, labels.names) for label in labels]


def _named(results: Mapping[str, Any] | Iterable[Any]) -> dict[str, Fit]:
    if hasattr(results, "model"):
        results = [results]
    fits: list[Any] = list(results.values() if isinstance(results, Mapping) else results)
    if not fits or not all(hasattr(fit, "law_params") for fit in fits):
        raise TypeError("plot_laws takes a list or a dict of fitted laws.")
    if isinstance(results, Mapping):
        return {str(name): fit_of(fit) for name, fit in results.items()}
    names = [fit_of(fit).name for fit in fits]
    numbered = (f"{n} ({i + 1})" if names.count(n) > 1 else n for i, n in enumerate(names))
    return dict(zip(numbered, map(fit_of, fits), strict=True))


def _curves(
    fit: Fit[LawStructure], populations: Populations, to_age: float | None, alpha: float | None
) -> list[pd.DataFrame]:
    """Return each population's fitted rates by mid-age, as far as the formula reaches."""
    fitted, found = fit.sample.age_groups(), None
    if to_age is not None:
        try:
            ages, widths = fit.structure.age_groups(fit.sample, fitted[0][0], to_age)
            found = prediction(fit, populations.frame(ages, widths=widths))
        except ValueError as error:
            obstacle = str(error).splitlines()[0]
    if found is None:
        ages, widths = fitted
        found = prediction(fit, populations.frame(ages, widths=widths))
        if to_age is not None:
            msg.warn(
                f"The law is drawn over the fitted ages only, as it cannot be taken to {to_age}. "
                f"{obstacle} Pass to_age=None to accept this without a warning."
            )
    values = found.predicted.to_frame("rate")
    if alpha is not None:
        values = values.join(found.conf_int(alpha))
    middles = ages + widths / 2
    beyond = middles > np.add(*fitted).max()
    return [
        values[start : start + len(ages)].set_axis(middles).assign(extrapolated=beyond)
        for start in range(0, len(values), len(ages))
    ]


def _observed(populations: Populations, position: int) -> pd.Series:
    """Return one population's crude rates by mid-age, from the rows that any estimator sees."""
    rows = populations.sample.informative
    has_age = ~np.isnan(rows.numbers("age"))
    return rows.crude_rates(populations.members(rows.frame, position) & has_age)
