"""A fitted converging trend."""

import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.iolib.tableformatting import fmt_params

from mortglm import _messages as msg
from mortglm._typing import Seed
from mortglm.base.access import Setup
from mortglm.base.markup import Summary, Table
from mortglm.base.saving import document
from mortglm.base.saving.archive import File
from mortglm.forecast.closing import KANNISTO, Close
from mortglm.forecast.forecast import Forecast
from mortglm.forecast.shocks import final_shock_warnings
from mortglm.forecast.simulation import Simulation
from mortglm.plots.surfaces import plot_improvement
from mortglm.schedules.ages import last_step
from mortglm.trend.method import total_fall
from mortglm.trend.outlook import Outlook
from mortglm.trend.projector import TrendProjector

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_AGES_SHOWN = 11
_YEARS_AVERAGED = 5  # in the picture, where single years would show little but noise


class TrendResults:
    """A fitted `ConvergingTrend`.

    Attributes
    ----------
    model : ConvergingTrend
    nobs : int
        The rows used.
    """

    def __init__(self, model: Any, setup: Setup, outlook: Outlook) -> None:
        self.model, self.nobs, self._setup, self._outlook = model, len(setup.sample), setup, outlook

    @property
    def improvement(self) -> pd.Series:
        """The recent yearly fall of the log rate, by age: 0.02 is about 2 % a year."""
        return self._by_age("recent").rename("improvement")

    @property
    def long_term(self) -> pd.Series:
        """The yearly fall into which `improvement` fades, by age."""
        return self._by_age("long_term")

    def forecast(
        self,
        steps: int,
        *,
        expectancy: pd.Series | None = None,
        drift_uncertainty: bool = True,
        close: Close = KANNISTO,
    ) -> Forecast:
        """Forecast the rates, and from them life tables and annuities.

        Parameters
        ----------
        steps : int
            How many years, or periods of several years, to go past the last fitted one.
        expectancy : Series, optional
            The period life expectancy at the youngest fitted age, for each forecast year. That
            year's log rates move by a multiple of the default long-term rate's shape, until
            ``life_expectancy()`` returns it. The intervals move with them.
        drift_uncertainty : bool
            Whether intervals allow for an error in the trend, and in the size of the shocks.
        close : "kannisto", dict or False
            As in the ``forecast`` of other models. False treats the last fitted age as open.

        Returns
        -------
        Forecast
        """
        projector = self._projector(steps, expectancy, close)
        return Forecast(projector, close=close, drift_uncertainty=drift_uncertainty)

    def simulate(
        self,
        steps: int,
        *,
        nsim: int = 1000,
        rng: Seed = None,
        expectancy: pd.Series | None = None,
        parameter_uncertainty: bool = True,
        drift_uncertainty: bool = True,
        process_uncertainty: bool = True,
        close: Close = KANNISTO,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> Simulation:
        r"""Simulate futures around the forecast. After h years, a path's log rate departs by

        .. math:: \sigma g_x (e_{x1} + \dots + e_{xh} + h e_{x0} / \sqrt 5) + u_{x0} + u_{xh}

        The lasting shocks e are standard normal and correlated over ages, and g falls from 2 at
        birth to 0.6 at 100. Each path draws its own sigma, around a value set by the method's past
        errors. The passing noise u has a quarter of the covariance of the past yearly falls.

        Parameters
        ----------
        steps, expectancy, close
            As in `forecast`.
        nsim : int
            The number of paths.
        rng : int or Generator, optional
            One seed gives the same paths for any ``n_jobs`` and ``steps``.
        parameter_uncertainty : bool
            Draw the error of the starting rates, :math:`u_0`.
        drift_uncertainty : bool
            Draw sigma, and the error of the trend, :math:`e_0`.
        process_uncertainty : bool
            Draw each future year's e and u.
        n_jobs : int, optional
            The number of joblib workers.
        progress : bool
            Show a progress bar when a result takes more than a moment.

        Returns
        -------
        Simulation
        """
        return Simulation(
            self._projector(steps, expectancy, close),
            nsim,
            rng,
            parameters=parameter_uncertainty,
            drift=drift_uncertainty,
            process=process_uncertainty,
            close=close,
            n_jobs=n_jobs,
            progress=progress,
        )

    def summary(self, *, full: bool = False) -> Summary:
        """Set the recent improvement beside the long-term rate; `full` lists every age."""
        outlook, sample = self._outlook, self._setup.sample
        table = pd.concat(
            [np.exp(self._by_age("jump_off")), self.improvement, self.long_term], axis=1
        )
        if not full:
            table = table.iloc[:: -(-len(table) // _AGES_SHOWN)]
        given = self._setup.keywords["long_term"]
        is_by_age = isinstance(given, pd.Series | Mapping)
        facts = {
            "Dep. Variable:": sample.source.response,
            "Ages:": _span(outlook.ages) + "+" * bool(np.isinf(outlook.widths[-1])),
            "Years:": _span(outlook.years),
            "No. Observations:": str(self.nobs),
            "Long-term rate:": "by age" if is_by_age else msg.label(given),
            "Sigma:": f"{outlook.mean('scale'):.4f}",
        }
        cells = [[f"{m:.5f}", f"{100 * r:.2f}", f"{100 * f:.2f}"] for m, r, f in table.to_numpy()]
        headers = ["last death rate", "recent fall, %", "long-term fall, %"]
        ages = [f"age {msg.label(age)}" for age in table.index]
        layout = fmt_params | {"colwidths": 19, "colsep": " "}
        result, pairs = Summary(), [(name, [value]) for name, value in facts.items()]
        title = f"{self._setup.name} Results"
        result.add_table_2cols(
            self, title=title, gleft=pairs[:3], gright=pairs[3:], yname="", xname=[]
        )
        result.tables = [Table.of(result.tables[0]), Table(cells, headers, ages, txt_fmt=layout)]
        result.notes = self._notes()
        result.add_extra_txt([textwrap.fill(n, 78, subsequent_indent="  ") for n in result.notes])
        return result

    def plot(self, steps: int | None = None, *, ax: Any = None) -> "Figure":
        """Draw past and projected improvement as one heat map over ages and years.

        The past is smoothed over ages, and averaged over five years.

        Parameters
        ----------
        steps : int, optional
            As in `forecast`; by default, 30 years.
        ax : Axes, optional
        """
        outlook, period = self._outlook, self._outlook.period
        steps = int(np.ceil(30 / period)) if steps is None else msg.require_count("steps", steps)
        smooth, ahead = outlook.courses[0].smooth, period * np.arange(steps + 1)[:, None]
        years = outlook.years[0] + period * np.arange(1, len(smooth) + steps)
        fallen = total_fall(outlook.mean("recent"), outlook.mean("long_term"), ahead)
        falls = np.vstack([-np.diff(smooth, axis=0), np.diff(fallen, axis=0)]) / period
        widths = np.where(np.isinf(outlook.widths), last_step(outlook.ages), outlook.widths)
        table = pd.DataFrame(falls, years, outlook.ages + (widths - 1) / 2)
        window = max(round(_YEARS_AVERAGED / period), 1)
        past = table.iloc[:-steps].rolling(window, min_periods=1, center=True).mean()
        return plot_improvement(past.T, table.iloc[-steps:].T, ax=ax)

    def save(self, fname: File) -> None:
        """Write the data and the options to a path or a binary file, for `mortglm.load`."""
        document.save(self._setup, type(self.model), fname)

    def __repr__(self) -> str:
        return f"<{self._setup.name} results: {self.nobs} rows, {_span(self._outlook.years)}>"

    def _by_age(self, name: str) -> pd.Series:
        ages = pd.Index(self._outlook.ages, name="age")
        return pd.Series(self._outlook.mean(name), ages, name=name)

    def _projector(self, steps: int, expectancy: Any, close: Close) -> TrendProjector:
        msg.issue_warnings(self._shock())
        confirmed = "last age" in self._setup.sample.call.confirmed
        return TrendProjector(self._outlook, steps, expectancy, close, confirmed=confirmed)

    def _shock(self) -> list[msg.WarningRecord]:
        sample = self._setup.sample
        certain = sample.leave_out(sample.numbers("weights", 1.0) < 1, "the user doubts them")
        return final_shock_warnings(certain, mixes=True)

    def _notes(self) -> list[str]:
        sample = self._setup.sample
        notes = [
            "The gap between the recent and the long-term yearly fall of the log rate halves "
            "every five years. The long-term rate is a judgement: set it with long_term=.",
            "There is no likelihood. To compare forecasts, use mg.backtest.",
        ]
        weights = sample.numbers("weights", 1.0)
        for share in np.unique(weights[weights < 1]):
            years = msg.listing(np.unique(sample.numbers("year")[weights == share]))
            notes.append(f"{share:.0%} of the futures use the rows of that weight, in {years}.")
        return [*notes, *sample.notes, *(f"Warning: {note}" for note in self._shock())]


def _span(values: Any) -> str:
    return f"{msg.label(values[0])} to {msg.label(values[-1])}"
