"""The choice between likelihood and the kinds of least squares."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mortglm import _messages as say
from mortglm._typing import Array
from mortglm.core.families import FAMILIES, DeathFamily, Family
from mortglm.core.least_squares import GeneralizedLeastSquares, LeastSquares
from mortglm.core.observations import observe
from mortglm.core.rows import Rows
from mortglm.core.transforms import Transform

DESCRIPTIONS = {
    "mle": "maximum likelihood",
    "irls": "reweighted least squares",
    "ols": "least squares",
    "wls": "weighted least squares",
    "gls": "generalised least squares",
    "taylor": "the Taylor linearisation, with weighted residuals",
}


class Estimator:
    """Turns observed deaths into the criterion that a model maximises.

    Parameters
    ----------
    rows
        The model's rows; they decide the default, and what is possible.
    family, name
        The user's ``family=`` and ``estimator=``.
    choices
        The model's estimators. The first is the default when there is an exposure.
    transform
        The scale of least squares.
    sigma
        The errors' covariance, for "gls".
    """

    def __init__(
        self,
        rows: Rows,
        family: str,
        name: str | None,
        choices: Sequence[str],
        transform: Transform,
        sigma: Any = None,
    ) -> None:
        say.require_choice("family", family, FAMILIES)
        self.has_exposure = "exposure" in rows.columns
        default = "gls" if sigma is not None else choices[0] if self.has_exposure else "ols"
        name = default if name is None else name
        say.require_choice("estimator", name, choices)
        self.name, self.family_name, self.family = name, family, FAMILIES[family]
        self.transform, self.sigma = transform, sigma
        self._check(rows)

    @property
    def by_likelihood(self) -> bool:
        """Whether `loglike` is that of the deaths, and not the Gaussian one of least squares."""
        return self.name in ("mle", "irls")

    def adopt(self, rows: Rows, deaths: DeathFamily) -> DeathFamily:
        """Leave out the rows that this estimator cannot use, and return the deaths of the rest."""
        if self.by_likelihood:
            return deaths
        scale = self.transform
        reason = f"least squares on the {scale.label} cannot use a row with {scale.undefined}"
        if self.name == "wls" and self.has_exposure:
            reason += ", or a variance of zero" * ("no deaths" not in reason)
        rows.leave_out(
            self._independent(deaths).weights == 0,
            reason,
            remedy="Maximum likelihood, with deaths and exposure=, uses every row.",
        )
        if self.sigma is not None:
            self.sigma = _cut(np.array(self.sigma, dtype=float), rows)
        return observe(rows, self.family)

    def criterion(self, deaths: DeathFamily) -> Family:
        if self.by_likelihood:
            return deaths
        plain = self._independent(deaths)
        if self.sigma is None:
            return plain
        return GeneralizedLeastSquares.with_covariance(plain, self.sigma)

    def _check(self, rows: Rows) -> None:
        name, family, sigma = self.name, self.family_name, self.sigma
        if not self.has_exposure and (self.by_likelihood or self.family.extra_names):
            asked = f"estimator={name!r}" if self.by_likelihood else f"family={family!r}"
            raise ValueError(f'{asked} needs deaths and exposure="<column>".')
        if self.family.extra_names and not self.by_likelihood:
            raise ValueError(f"family={family!r} is fitted by likelihood, not estimator={name!r}.")
        if name == "wls" and not self.has_exposure and "weights" not in rows.columns:
            raise ValueError('estimator="wls" needs exposure=, to derive weights, or weights=.')
        if (name == "gls") != (sigma is not None):
            raise ValueError('estimator="gls" and sigma=, the errors\' covariance, go together.')
        if sigma is not None and "weights" in rows.columns:
            raise ValueError("Pass sigma= or weights=, not both.")

    def _independent(self, deaths: DeathFamily) -> LeastSquares:
        delta_weights = self.name == "wls" and self.has_exposure
        return LeastSquares.of(deaths, self.transform, delta_weights=delta_weights)


def _cut(sigma: Array, rows: Rows) -> Array:
    sigma = np.diag(sigma) if sigma.ndim == 1 else sigma
    if sigma.ndim != 2 or sigma.shape[0] != sigma.shape[1]:
        raise ValueError(f"sigma must be a square matrix or its diagonal, not {sigma.shape}.")
    kept = rows.positions_in(len(sigma), "sigma")
    return sigma[np.ix_(kept, kept)]
