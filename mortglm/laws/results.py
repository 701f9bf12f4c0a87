"""What a fitted law offers beyond other models."""

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from mortglm import _messages as say
from mortglm._typing import Array
from mortglm.core.results import MortalityResults
from mortglm.laws import textbook
from mortglm.laws.figures import plot_laws
from mortglm.laws.life_tables import tabulate
from mortglm.laws.populations import At, Populations
from mortglm.tables.life_table import LifeTable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mortglm.laws.model import Law

_TOLERABLE_ERROR = 1e-3  # of an integrated rate


class LawResults(MortalityResults):
    """A fitted law.

    Its methods answer for each combination of covariates in the data. ``at={"sex": "male"}``
    picks one, and may also set a number to a value that the data lack.
    """

    model: "Law"

    # `mortglm.projection` lies above this folder, and supplies the class when it is imported.
    _projectable: ClassVar[type]

    def forecast(self, steps: int, **options: Any) -> Any:
        """Forecast the law, from data with numeric columns for the age and the year.

        Terms in a numeric year are carried on as they are. Where there is a coefficient for each
        year, through ``C(year)`` or a column of periods, those are forecast as time series, by
        default random walks with drift. A Makeham or Beard term stops at zero.

        Parameters
        ----------
        steps : int
            How many years, or periods of several years, to go past the last fitted one.
        **options
            Those of a surface's ``forecast``, such as ``at={"sex": "male"}``.

        Returns
        -------
        Forecast
        """
        return self._projectable(self).forecast(steps, **options)

    def simulate(self, steps: int, **options: Any) -> Any:
        """Simulate the futures whose centre `forecast` gives, as a surface's ``simulate`` does."""
        return self._projectable(self).simulate(steps, **options)

    def law_params(self, at: At = None) -> pd.DataFrame:
        r"""Return the textbook parameters, with delta-method standard errors.

        .. math:: \mu(x) = \frac{A + B e^{b x}}{1 + C e^{b x}}

        In `KannistoMakeham`, A stands outside the fraction. `LogitQ` has only the B and b of
        :math:`q / (1 - q) = B e^{b x}`. A law whose eta is no straight line in age is refused.

        Parameters
        ----------
        at : dict, optional
            The values of covariates. Those left open become outer levels of the index.

        Returns
        -------
        DataFrame
            The ``estimate`` and ``se`` of ``A``, ``B``, ``C``, ``slope`` (b), ``plateau`` (the
            hazard's limit) and ``frailty_variance``, which is b / (plateau - A). What the law
            fixes has a standard error of 0, and what rests on a bound has none.
        """
        return textbook.law_params(self, Populations(self.model, at))

    def life_table(
        self,
        at: At = None,
        *,
        params: Any = None,
        age: float | None = None,
        to_age: float = 120,
        last_width: float | None = None,
    ) -> LifeTable:
        """Return the law's life table.

        It has single ages, unless the law was fitted to age groups without ``integration=``.

        Parameters
        ----------
        at : dict, optional
            The values of covariates. Those left open give one table for each of their values.
        params : Series or array_like, optional
            Use these rather than the estimates, as in
            ``lambda p: res.life_table(params=p).life_expectancy(80)``.
        age : float, optional
            The first age; by default, the youngest fitted.
        to_age : float
            The age of the last, open group, within which the hazard is constant.
        last_width : float, optional
            As in ``LifeTable.from_rates``.
        """
        model, populations = self.model, Populations(self.model, at)
        params = self.params if params is None else params
        ages, widths = populations.grid(age, to_age)
        if last_width is None and len(ages) and model._is_open_at(ages[-1]):
            last_width = np.inf
        if not model._depends_on_width():  # otherwise the fit has warned
            model._warn_of_unstated_width()

        def hazard(ages: Array, widths: Array) -> Array:
            rates = model.predict(params, populations.frame(ages, widths))
            return rates.reshape(len(populations), -1)

        return tabulate(
            hazard,
            ages,
            widths,
            labels=populations.labels,
            exact=model.integration == "exact",
            from_probabilities=model._estimator.family.counts_lives,
            last_width=last_width,
        )

    def plot(
        self,
        at: At = None,
        *,
        to_age: float | None = 120,
        alpha: float | None = 0.05,
        log: bool = True,
        ax: Any = None,
    ) -> "Figure":
        """Plot observed and fitted rates with a confidence band; see `plot_laws`."""
        return plot_laws([self], at, to_age=to_age, alpha=alpha, log=log, ax=ax)

    def _review(self) -> None:
        super()._review()
        if (wrong := ~(self.model._integration_error(self._working) <= _TOLERABLE_ERROR)).any():
            where = say.rows(self.model._rows.frame.index[wrong])
            message = (
                f"The hazard's integral is inaccurate in {where}: a finer rule moves it by over "
                "0.1 %, so the estimates are off too. The formula jumps or has a pole there. Put "
                "jumps at the ends of age groups, or leave those rows out."
            )
            self._cautions.append((message, say.DataWarning))
