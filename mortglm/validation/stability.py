"""How far the estimates move when the model is fitted to windows of ages and years."""

from collections.abc import Sequence
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.base.access import fit_of
from mortglm.base.wrapper import ResultsWrapper
from mortglm.fitting.fit import Fit
from mortglm.plots.validation import plot_windows
from mortglm.samples.columns import as_numbers
from mortglm.surfaces.model import Surface
from mortglm.validation.refits import refit, warn_once

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Windows = Sequence[tuple[float | None, float | None]] | None
_WHOLE = "all"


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

    def __init__(self, whole: Any, windows: dict[str, tuple[ResultsWrapper, Array]]) -> None:
        given = fit_of(whole).sample.source.frame
        whole = whole if isinstance(whole, ResultsWrapper) else ResultsWrapper(whole)
        windows = {_WHOLE: (whole, np.ones(len(given), dtype=bool)), **windows}
        self.results = {name: results for name, (results, _) in windows.items()}
        index = pd.Index(list(windows), name="window")
        self.params = pd.DataFrame([res.params for res in self.results.values()], index)
        self.bse = pd.DataFrame([res.bse for res in self.results.values()], index)

        log_rates = np.full((len(given), len(windows)), np.nan)
        for column, (results, wanted) in zip(log_rates.T, windows.values(), strict=True):
            fit = fit_of(results)
            column[np.flatnonzero(wanted)[fit.sample.positions]] = fit.point.rates.log_rate
        self.rates = pd.DataFrame(np.exp(log_rates), given.index, index)
        change = pd.DataFrame(log_rates - log_rates[:, :1], columns=index)
        self.table = pd.DataFrame(
            {
                "nobs": [res.nobs for res in self.results.values()],
                "converged": [res.converged for res in self.results.values()],
                "rms_change": np.sqrt((change**2).mean()),
                "max_change": change.abs().max(),
            }
        ).iloc[1:]

    def plot(self, which: str | Sequence[str] | None = None, *, ax: Any = None) -> "Figure":
        """Draw a surface's pieces for each window, and other parameters with 95 % limits.

        Parameters
        ----------
        which : str or list of str, optional
            Pieces such as ``"beta"``, or parameters. By default, the first nine.
        ax : Axes or sequence of Axes, optional
            One for each.
        """
        whole = self.results[_WHOLE]
        pieces = fit_of(whole).structure.runs if isinstance(whole.model, Surface) else {}
        in_pieces = {name for where in pieces.values() for name in whole.params.index[where]}
        usual = [*pieces, *(name for name in whole.params.index if name not in in_pieces)]
        chosen = usual[:9] if which is None else [which] if isinstance(which, str) else which
        panels = {}
        for name in chosen:
            if name in pieces:
                curves = {window: getattr(res, name) for window, res in self.results.items()}
                panels[name] = pd.concat(curves, axis=1).sort_index()
            elif name in self.params.columns:
                panels[name] = pd.DataFrame({"estimate": self.params[name], "se": self.bse[name]})
            else:
                raise ValueError(f"The model has no {name!r}. {msg.suggestion(name, usual)}")
        return plot_windows(panels, ax=ax)

    def __repr__(self) -> str:
        return self.table.to_string(float_format="{:.4f}".format)


def stability(results: Any, *, ages: Windows = None, years: Windows = None) -> Stability:
    """Fit a model again to windows of its ages and years, and see what moves.

    Judge by the rates. Parameters can move for no reason but their definition: Lee-Carter's beta
    sums to 1 over each window's own ages, and ``center(age)`` or a spline learns each window anew.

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
    given = {"age": ages, "year": years}
    axes = [_masks(fit, role, spans) for role, spans in given.items() if spans is not None]
    if not axes:
        raise ValueError(
            "Name the windows, as in ages=[(50, 70), (60, 80)] or years=[(1990, None)]."
        )

    windows = {}
    with msg.collect_warnings() as notes:
        for parts in product(*(axis.items() for axis in axes)):
            name = ", ".join(label for label, _ in parts)
            wanted = np.all([mask for _, mask in parts], axis=0)
            try:
                windows[name] = refit(type(results.model), fit, wanted), wanted
            except ValueError as error:
                raise ValueError(f"Cannot fit the window of {name}. {error}") from error
    warn_once(notes)
    if unconverged := [name for name, (res, _) in windows.items() if not res.converged]:
        msg.warn(f"The fit did not converge on {'; '.join(unconverged)}.", ConvergenceWarning)
    return Stability(results, windows)


def _masks(fit: Fit, role: str, spans: Any) -> dict[str, Array]:
    """Name each window on one axis, and mark its rows."""
    values = as_numbers(fit.sample.source.frame[fit.sample.column(role, f"A window of {role}s")])
    pairs = np.array(spans, dtype=object, ndmin=2)
    if pairs.shape[1:] != (2,):
        raise ValueError(f"{role}s takes a list of (first, last) pairs, not {spans!r}.")
    masks = {}
    for first, last in pairs:
        mask = values >= (-np.inf if first is None else first)
        mask &= values <= (np.inf if last is None else last)
        if not mask.any():
            raise ValueError(
                f"No rows have {role}s from {first} to {last}: the data run from "
                f"{msg.label(np.nanmin(values))} to {msg.label(np.nanmax(values))}."
            )
        masks[f"{role}s {msg.label(values[mask].min())}-{msg.label(values[mask].max())}"] = mask
    return masks
