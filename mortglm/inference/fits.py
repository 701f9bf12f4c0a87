"""Fitted models as comparison and validation see them: by name, and through their deaths."""

from collections import Counter
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning, HessianInversionWarning

from mortglm import _messages as say
from mortglm._typing import Array
from mortglm.core.families import Family
from mortglm.core.model import MortalityModel
from mortglm.core.results import MortalityResults


class Fit:
    """Results, with the likelihood by which they compare.

    That is the likelihood of the deaths on every informative row, whatever the estimator. Rates
    without an exposure have only the Gaussian likelihood of least squares.
    """

    def __init__(self, results: Any, name: Any = None) -> None:
        self.results: MortalityResults = getattr(results, "_results", results)
        if not isinstance(self.results, MortalityResults):
            hint = " Call its fit() first." if isinstance(results, MortalityModel) else ""
            raise TypeError(f"Expected a fitted mortglm model, not {type(results).__name__}.{hint}")
        self.model = model = self.results.model
        self.name = type(model).__name__ if name is None else name
        self.likelihood = model._likelihood
        self.n_params = self.results.nobs - self.results.df_resid
        self.has_exposure = model._estimator.has_exposure

    @cached_property
    def judged(self) -> tuple[Family, Array, Array]:
        """The family that the fit is judged by, with its log rates and own parameters."""
        if self.has_exposure:
            return self.model._deaths_at(self.results.params)
        point = self.results._point
        return self.likelihood.family, point.rates.log_rate, point.extra

    @property
    def nobs(self) -> int:
        return len(self.judged[1])

    @property
    def llf(self) -> float:
        family, *point = self.judged
        return float(family.loglikeobs(*point).sum())

    @property
    def deviance(self) -> float:
        family, *point = self.judged
        return float(np.square(family.resid_deviance(*point)).sum())

    @property
    def asked_scale(self) -> str | float | None:
        """The ``scale=`` that was passed to ``fit``."""
        return self.results._covariance.scale

    @property
    def is_negbin(self) -> bool:
        return bool(self.likelihood.family.extra_names)

    def dispersion(self, scale: str | float) -> float:
        """Measure the scatter around this fit in the way that `scale` names."""
        if not isinstance(scale, str):
            return scale
        if self.nobs == self.n_params:
            raise ValueError(f"{self.name} is saturated: no residuals are left to measure scatter.")
        family, *point = self.judged
        total = np.square(family.resid_pearson(*point)).sum() if scale == "X2" else self.deviance
        return float(total) / (self.nobs - self.n_params)

    def column(self, role: str, purpose: str) -> str:
        """Return the name of the column that plays `role`, without which `purpose` is lost."""
        if role not in self.model._rows.columns:
            raise ValueError(f'{purpose} needs a model that was built with {role}="<column>".')
        return self.model._rows.columns[role]

    def refit(self, wanted: Array) -> MortalityResults:
        """Fit again, with the same constraints and covariance, to some of the rows given."""
        model, covariance = self.model._rebuild(wanted), self.results._covariance

        options = {name: getattr(covariance, name) for name in ("scale", "cov_type", "use_t")}
        if covariance.groups is not None:
            groups = np.full(len(wanted), -1)
            groups[self.model._rows.positions_in(len(wanted), "data")] = covariance.groups
            options["cov_kwds"] = {
                "groups": groups[wanted],
                "use_correction": covariance.use_correction,
            }
        if (restriction := self.results._restriction) is None:
            return model.fit(**options)._results
        matrix = pd.DataFrame(restriction.matrix, columns=self.model.exog_names)
        if len(lost := matrix.columns[matrix.any()].difference(model.exog_names)):
            raise ValueError(f"The fit constrains {say.listing(lost)}, which these rows lack.")
        matrix = matrix.reindex(columns=model.exog_names, fill_value=0.0)
        return model.fit_constrained((matrix.to_numpy(), restriction.values), **options)._results


def named_fits(given: tuple[Any, ...]) -> list[Fit]:
    """Read results passed one by one, as a list, or as a dict by name."""
    first = given[0] if len(given) == 1 else given
    if isinstance(first, Mapping | pd.Series):
        fits = [Fit(results, name) for name, results in first.items()]
    else:
        several = isinstance(first, Iterable) and not isinstance(first, str | pd.DataFrame)
        fits = [Fit(results) for results in (first if several else given)]
        for fit, name in zip(fits, _names(fits), strict=True):
            fit.name = name
    if not fits:
        raise ValueError("There are no fits. Pass a list of results, or a dict of them by name.")
    return fits


def _traits(fit: Fit) -> dict[str, str]:
    """Return the choices that made a fit, each as its name would show it."""
    model, restriction = fit.model, fit.results._restriction
    options = model._options | {"family": model.family, "estimator": model.estimator}
    traits = {"formula": model._rows.formula or "arrays"}
    traits |= {key: f"{key}={v}" for key, v in options.items() if isinstance(v, str | int)}
    return traits | ({"constraints": say.listing(restriction.names, 2)} if restriction else {})


def _names(fits: list[Fit]) -> list[str]:
    """Name fits by their class, then by what tells apart those of one class."""
    classes, traits = [fit.name for fit in fits], [_traits(fit) for fit in fits]
    names = []
    for name, own in zip(classes, traits, strict=True):
        peers = [other for kind, other in zip(classes, traits, strict=True) if kind == name]
        differing = [text for key, text in own.items() if any(p.get(key) != text for p in peers)]
        names.append(f"{name} ({', '.join(differing)})" if differing else name)
    totals = Counter(names)
    return [
        f"{name} {names[: place + 1].count(name)}" if totals[name] > 1 else name
        for place, name in enumerate(names)
    ]


def model_index(fits: Iterable[Fit]) -> pd.Index:
    return pd.Index([fit.name for fit in fits], name="model", tupleize_cols=False)


def warn_if_unconverged(fits: Iterable[Fit], consequence: str) -> None:
    if names := [fit.name for fit in fits if not fit.results.converged]:
        say.warn(f"{say.listing(names)} did not converge, so {consequence}.", ConvergenceWarning)


def warn_once(cautions: Iterable[say.Caution]) -> None:
    """Pass on the warnings of many fits, but for those on convergence, which callers sum up."""
    for message, category in dict.fromkeys(cautions):
        if category not in (ConvergenceWarning, HessianInversionWarning):
            say.warn(message, category)
