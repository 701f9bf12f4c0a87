"""The stability of a fit: how its estimates change when it is refitted to windows of the data."""

from collections.abc import Sequence
from itertools import product
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.base.access import fit_of
from mortglm.base.results import MortalityResults
from mortglm.base.wrapper import ResultsWrapper
from mortglm.fitting.fit import Fit
from mortglm.plots.validation import plot_windows
from mortglm.samples.columns import as_numbers
from mortglm.surfaces.model import Surface
from mortglm.validation.refits import refit, warn_once

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Windows: TypeAlias = Sequence[tuple[float | None, float | None]]  # pairs (first, last)

_FULL_FIT = "all"  # the label of the fit to all the rows
_MAX_DEFAULT_PANELS = 9


class _WindowFit(NamedTuple):
    results: MortalityResults
    in_window: Array  # for each row of the original data


class Stability:
    """One model, fitted to all its rows and to windows of them. Made by `stability`.

    Attributes
    ----------
    table : DataFrame
        For each window ``nobs`` and ``converged``, and how its log rates differ from those of the
        whole fit on the same rows: their root mean square ``rms_change``, and the largest,
        ``max_change``.
    params, bse : DataFrame
        Windows by parameters, after a first row ``"all"`` for the whole fit.
    rates : DataFrame
        The fitted rates, as rows by windows; NaN outside a window.
    results : dict
        Each window's fit.
    """

    table: pd.DataFrame
    params: pd.DataFrame
    bse: pd.DataFrame
    rates: pd.DataFrame
    results: dict[str, MortalityResults]

    def __init__(self, whole: MortalityResults, windows: dict[str, _WindowFit]) -> None:
        data = fit_of(whole).sample.source.frame
        if not isinstance(whole, ResultsWrapper):  # the wrapper labels the parameters
            whole = ResultsWrapper(whole)
        windows = {_FULL_FIT: _WindowFit(whole, np.ones(len(data), dtype=bool)), **windows}

        self.results = {name: results for name, (results, _) in windows.items()}
        all_results = self.results.values()
        index = pd.Index(list(windows), name="window")
        self.params = pd.DataFrame([results.params for results in all_results], index=index)
        self.bse = pd.DataFrame([results.bse for results in all_results], index=index)

        log_rates = np.full((len(data), len(windows)), np.nan)
        for column, (results, in_window) in enumerate(windows.values()):
            fit = fit_of(results)
            fitted_rows = np.flatnonzero(in_window)[fit.sample.positions]
            log_rates[fitted_rows, column] = fit.point.rates.log_rate
        self.rates = pd.DataFrame(np.exp(log_rates), index=data.index, columns=index)

        change = pd.DataFrame(log_rates - log_rates[:, :1], columns=index)
        table = pd.DataFrame(
            {
                "nobs": [results.nobs for results in all_results],
                "converged": [results.converged for results in all_results],
                "rms_change": np.sqrt((change**2).mean()),
                "max_change": change.abs().max(),
            }
        )
        self.table = table.iloc[1:]  # without the full fit

    def plot(
        self, which: str | Sequence[str] | None = None, *, ax: "Axes | Sequence[Axes] | None" = None
    ) -> "Figure":
        """Draw a surface's terms for each window, and other parameters with 95 % limits.

        Parameters
        ----------
        which : str or list of str, optional
            Terms such as ``"beta"``, or parameters. By default, the first nine.
        ax : Axes or sequence of Axes, optional
            One for each.
        """
        full_fit = self.results[_FULL_FIT]
        param_names = full_fit.params.index
        terms = (
            fit_of(full_fit).structure.parameter_slices
            if isinstance(full_fit.model, Surface)
            else {}
        )
        params_in_terms = set()
        for where in terms.values():
            params_in_terms.update(param_names[where])
        choices = [*terms, *(name for name in param_names if name not in params_in_terms)]

        if which is None:
            which = choices[:_MAX_DEFAULT_PANELS]
        elif isinstance(which, str):
            which = [which]

        panels = {}
        for name in which:
            if name in terms:
                curves = {
                    window: getattr(results, name) for window, results in self.results.items()
                }
                panels[name] = pd.concat(curves, axis=1).sort_index()
            elif name in self.params.columns:
                panels[name] = pd.DataFrame({"estimate": self.params[name], "se": self.bse[name]})
            else:
                raise ValueError(f"The model has no {name!r}. {msg.suggestion(name, choices)}")
        return plot_windows(panels, ax=ax)

    def __repr__(self) -> str:
        return self.table.to_string(float_format="{:.4f}".format)


def stability(
    results: MortalityResults, *, ages: Windows | None = None, years: Windows | None = None
) -> Stability:
    """Fit a model again to windows of its ages and years, and see what changes.

    Judge by the rates. Parameters can change for no reason but their definition: Lee-Carter's beta
    sums to 1 over each window's own ages, and ``center(age)`` or a spline adapts to each window.

    Parameters
    ----------
    results
        Any fit. Its options, constraints and ``scale`` carry over.
    ages, years : list of (first, last), optional
        Both ends count, and None leaves one open. With both lists, every pair is a window.

    Returns
    -------
    Stability
        With ``table``, ``params``, ``bse``, ``rates`` and ``plot()``.

    References
    ----------
    Planchet and Durand (2015-2016), Duration Models: Mortality Tables, section 4.3.
    """
    fit = fit_of(results)
    fit.sample.require_cells("stability")
    fit.sample.require_data()

    masks_by_axis = []
    if ages is not None:
        masks_by_axis.append(_window_masks(fit, "age", ages))
    if years is not None:
        masks_by_axis.append(_window_masks(fit, "year", years))
    if not masks_by_axis:
        raise ValueError(
            "Name the windows, as in ages=[(50, 70), (60, 80)] or years=[(1990, None)]."
        )

    windows = {}
    with msg.collect_warnings() as records:
        for combination in product(*(masks.items() for masks in masks_by_axis)):
            name = ", ".join(label for label, _ in combination)
            in_window = np.all([mask for _, mask in combination], axis=0)
            try:
                windows[name] = _WindowFit(refit(type(results.model), fit, in_window), in_window)
            except ValueError as error:
                raise ValueError(f"Cannot fit the window of {name}. {error}") from error
    warn_once(records)

    unconverged = [name for name, window in windows.items() if not window.results.converged]
    if unconverged:
        msg.warn(f"The fit did not converge on {'; '.join(unconverged)}.", ConvergenceWarning)
    return Stability(results, windows)


def _window_masks(fit: Fit, role: Literal["age", "year"], windows: Windows) -> dict[str, Array]:
    """Return the mask of each window's rows on one axis, by a label such as "ages 50-70"."""
    column = fit.sample.column_name(role, f"A window of {role}s")
    values = as_numbers(fit.sample.source.frame[column])
    pairs = np.array(windows, dtype=object, ndmin=2)
    if pairs.shape[1:] != (2,):
        raise ValueError(f"{role}s takes a list of (first, last) pairs, not {windows!r}.")

    masks = {}
    for first, last in pairs:
        lowest = -np.inf if first is None else first
        highest = np.inf if last is None else last
        mask = (values >= lowest) & (values <= highest)
        if not mask.any():
            raise ValueError(
                f"No rows have {role}s from {first} to {last}: the data run from "
                f"{msg.label(np.nanmin(values))} to {msg.label(np.nanmax(values))}."
            )
        label = f"{role}s {msg.label(values[mask].min())}-{msg.label(values[mask].max())}"
        masks[label] = mask
    return masks
