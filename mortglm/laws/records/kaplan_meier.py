"""Lives as they were observed, beside what a fitted law expects of them."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.fitting.fit import Fit
from mortglm.laws.records.integration_plan import IntegrationPlan
from mortglm.plots.survival import plot_survival
from mortglm.samples.lives import LivesSample
from mortglm.samples.spans import Spans

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CURVES = 10
_AT_RISK = 10  # with fewer, one early death would pull down the whole of a curve
_FOLLOWED, _CELLS = 10_000, 100


def draw_survival(fit: Fit, by: Any, age: float | None, alpha: float | None, ax: Any) -> "Figure":
    lives = fit.sample
    if not isinstance(lives, LivesSample):
        raise ValueError("plot_survival needs a fit to individual lives; see from_records.")
    lives.require_data()
    codes, labels = np.zeros(len(lives), dtype=int), [""]
    if by is not None:
        codes, labels = pd.factorize(lives.match(by, "by"), sort=True)
    if len(labels) > _MOST_CURVES:
        raise ValueError(
            f"by has {len(labels)} values, and at most {_MOST_CURVES} can be shown. Put them in "
            "bands, as pd.qcut does."
        )
    column = by if isinstance(by, str) else getattr(by, "name", None)
    groups = {
        msg.population(label, [column]): lives.spans(np.flatnonzero(codes == code))
        for code, label in enumerate(labels)
    }
    age = max(map(_first_age, groups.values())) if age is None else msg.require_number("age", age)
    curves = {}
    for name, spans in groups.items():
        if not len(rows := spans.life[spans.stop > age]):
            raise ValueError(f"No life{name and f' of {name}'} is observed beyond age {age:g}.")
        curves[name] = _kaplan_meier(lives, rows, age, alpha), _expected(fit, lives, rows, age)
    return plot_survival(curves, age, ax=ax)


def _first_age(spans: Spans) -> float:
    """Return the first age at which enough lives are at risk, or else the most ever are."""
    ages = np.sort(spans.start)
    count = np.arange(1, len(ages) + 1) - np.searchsorted(np.sort(spans.stop), ages, "right")
    return float(ages[np.argmax(count >= min(_AT_RISK, count.max()))])


def _kaplan_meier(lives: LivesSample, rows: Array, age: float, alpha: float | None) -> pd.DataFrame:
    """Return the survival from `age`. A life is at risk after its entry, up to its exit."""
    spans, weights = lives.spans(rows), lives.deaths.weights[rows]
    start, stop = spans.start.round(9), spans.stop.round(9)  # so that ties are ties
    dying = pd.Series(weights * lives.deaths.response[rows]).groupby(stop).sum()
    ages, deaths = dying.index[dying > 0].to_numpy(), dying[dying > 0].to_numpy()

    def at_risk(values: Array) -> Array:
        before = []
        for times in (start, stop):
            order = np.argsort(times)
            before.append(np.append(0, values[order].cumsum())[np.searchsorted(times[order], ages)])
        return before[0] - before[1]

    exposed = at_risk(weights)
    q = np.minimum(deaths / exposed, 1)
    curve = pd.DataFrame({"survival": np.cumprod(1 - q)}, ages)
    if alpha is not None:
        msg.require_level(alpha)
        # Greenwood's variance, on the scale of log(-log S). Unequal amounts count as fewer lives.
        count = exposed**2 / at_risk(weights**2) if lives.is_by_amount else exposed
        with np.errstate(all="ignore"):
            sd = np.sqrt(np.cumsum(q / (1 - q) / count)) / -np.log(curve["survival"])
            factor = np.exp(special.ndtri(1 - alpha / 2) * sd)
        curve["lower"], curve["upper"] = (
            curve["survival"] ** factor,
            curve["survival"] ** (1 / factor),
        )
    return curve.reindex(np.r_[age, ages, stop.max()], method="ffill", fill_value=1.0)


def _expected(fit: Fit, lives: LivesSample, rows: Array, age: float) -> pd.Series:
    """Return the survival under the mean fitted hazard of those at risk at each age."""
    spans = lives.spans(rows)
    edges = np.linspace(age, spans.stop.max(), _CELLS + 1)
    # The youngest and oldest ages have few lives, all of which are kept.
    rank = np.minimum(spans.start.argsort().argsort(), (-spans.stop).argsort().argsort())
    step = np.where(rank < _FOLLOWED / 20, 1, len(rows) // _FOLLOWED + 1)
    kept = np.arange(len(rows)) % step == 0
    pieces = spans._replace(start=np.maximum(spans.start, age)).take(kept).cut(edges)
    years = (pieces.stop - pieces.start) * lives.deaths.weights[pieces.life] * step[pieces.owner]
    path = IntegrationPlan(fit.structure, lives).by_points(
        pieces._replace(owner=np.arange(len(years)))
    )
    cell = np.searchsorted(edges, (pieces.start + pieces.stop) / 2) - 1
    deaths, years = (
        np.bincount(cell, x, _CELLS) for x in (years * path.at(fit.working).value, years)
    )
    hazard = deaths / np.where(years > 0, years, 1) * np.diff(edges)
    return pd.Series(np.exp(-np.append(0, hazard.cumsum())), edges)
