"""All that is known before a fit: the data, the equation and the way of estimating."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Generic, Self, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from typing_extensions import TypeVar

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.constraints import Constraints
from mortglm.engine.families import DeathFamily, Family
from mortglm.engine.likelihood import Coordinates, Likelihood, Point
from mortglm.engine.penalty import Penalty
from mortglm.fitting.estimators import Estimator
from mortglm.fitting.structure import Structure
from mortglm.samples.design import require_rows
from mortglm.samples.sample import Sample
from mortglm.samples.smooths import MAX_DENSE_COEFFICIENTS
from mortglm.samples.source import Source

Structure_co = TypeVar(
    "Structure_co", bound=Structure, default=Structure, covariant=True
)  # the class of a model's structure


@dataclass(frozen=True, eq=False)
class Specification(Generic[Structure_co]):
    """A sample, a structure and an estimator, joined into a likelihood.

    Attributes
    ----------
    name : str
        The name of the model's class.
    keywords : dict
        The keywords with which that class builds this specification from ``sample.source``.
    names : list of str
        The parameters: the formula's, then the model's own, then the family's.
    coordinates : Coordinates
        The map from reported parameters to the well-scaled working ones, and back.
    nobs : int
        The number of fitted rows.
    n_observations : int
        The same, except that a row of identical lives counts as their number.
    penalty : Penalty or None
        The structure's penalty. In the specification of a fit it has the weights that were chosen.
    """

    sample: Sample
    structure: Structure_co
    estimator: Estimator
    name: str
    keywords: Mapping[str, Any]
    names: list[str]
    coordinates: Coordinates
    nobs: int
    n_observations: int
    _likelihood: Likelihood | None  # None once the data are dropped
    penalty: Penalty | None = None

    @classmethod
    def of(
        cls,
        sample: Sample,
        structure: Structure,
        estimator: Estimator,
        name: str,
        keywords: Mapping[str, Any],
    ) -> "Specification[Any]":
        """Join the parts, and check that the sample has enough rows for the parameters."""
        penalty = structure.penalty
        if penalty is not None and not estimator.maximises_loglike:
            raise ValueError(
                f"{estimator.label} is found {estimator.description}, so it cannot take the "
                f"penalty of {penalty.terms[0].name}. Use a spline without one, such as "
                "cr(age, df=8), and C(group) for re(group)."
            )
        estimator.prepare(sample, structure)
        likelihood = Likelihood(structure.predictor, estimator.criterion(sample.deaths), penalty)
        spec = Specification(
            sample=sample,
            structure=structure,
            estimator=estimator,
            name=name,
            keywords=_keywords_for_refits(keywords, sample, estimator),
            names=likelihood.names,
            coordinates=Coordinates(structure.predictor.basis),
            nobs=len(sample),
            n_observations=sample.n_observations,
            _likelihood=likelihood,
            penalty=penalty,
        )

        rows_needed = spec.n_params
        if penalty is not None:
            rows_needed -= penalty.rank
        if likelihood.family.profiles_scale:  # the variance of least squares needs one more
            rows_needed += 1
        require_rows(spec.nobs, rows_needed)
        return spec

    def with_penalty(self, penalty: Penalty | None) -> Self:
        """Return a copy with another penalty, or with none."""
        return replace(self, penalty=penalty, _likelihood=replace(self.likelihood, penalty=penalty))

    @property
    def n_params(self) -> int:
        """The number of free parameters, with those that are penalised counted in full."""
        return len(self.names) - self.structure.n_constraints

    @property
    def likelihood(self) -> Likelihood:
        """The criterion that the estimator maximises."""
        self.sample.require_data()
        return cast(Likelihood, self._likelihood)

    @property
    def stackable(self) -> bool:
        """Whether the solver can fit many data sets at once, stacked along a first axis."""
        # With correlated errors, a stack would hold a matrix of rows by rows for each data set.
        return (
            self.estimator.maximises_loglike
            and self.estimator.sigma is None
            and self.penalty is None
            and self.likelihood.predictor.stackable
        )

    def at(self, working: Array) -> Point:
        """Evaluate the model's `loglike` at these working parameters.

        Except under least squares, it is the likelihood of the deaths, even if the estimator
        maximises another criterion.
        """
        likelihood = self.likelihood
        if self.estimator.by_likelihood:
            likelihood = Likelihood(likelihood.predictor, self.sample.deaths, self.penalty)
        with np.errstate(all="ignore"):
            return likelihood.at(working)

    def to_working(self, params: ArrayLike) -> Array:
        """Convert a user's parameters, given in order or by name, to working coordinates."""
        names = self.names
        if isinstance(params, pd.Series) and set(params.index) == set(names):
            params = params[names]
        if np.shape(params) != (len(names),):
            raise ValueError(
                f"The model has {len(names)} parameters ({msg.listing(names)}), but the values "
                f"given have shape {np.shape(params)}."
            )
        return self.coordinates.to_working(np.asarray(params, dtype=float))

    def working_constraints(self, restriction: Constraints | None) -> Constraints | None:
        """Convert any constraints on the reported parameters to working coordinates."""
        if restriction is None:
            return None
        return self.coordinates.constraints_to_working(restriction)

    @property
    def is_large_smooth(self) -> bool:
        """Whether there are too many coefficients for a dense covariance, such as a sandwich."""
        return self.penalty is not None and len(self.names) > MAX_DENSE_COEFFICIENTS

    def likelihood_with_response(
        self, response: Array, *, deaths: bool = True, stacked: bool = False
    ) -> Likelihood:
        """Return the estimator's criterion for another response on the same rows.

        `response` holds deaths or, with ``deaths=False``, the transformed rates of least squares.
        It may have a first axis of several data sets. These share all other arrays, unless
        `stacked` gives each its own copy, as the solver needs.
        """
        predictor = self.likelihood.predictor
        family: Family = self.sample.deaths if deaths else self.likelihood.family
        if stacked:
            rows = np.broadcast_to(np.arange(self.nobs), response.shape)
            predictor = predictor.select(rows)
            family = family.select(rows)
        family = replace(family, response=response)
        if deaths:
            family = self.estimator.criterion(cast(DeathFamily, family))
        return Likelihood(predictor, family, self.penalty)

    def arguments_for_rows(self, wanted: Array) -> tuple[Source, dict[str, Any]]:
        """Return the source and keywords that build this model on a mask of its source's rows."""
        sample = self.sample
        sample.require_data()
        keywords = dict(self.keywords)
        if keywords.get("sigma") is not None:
            kept = wanted[sample.positions]
            keywords["sigma"] = keywords["sigma"][np.ix_(kept, kept)]
        source = sample.source_with_data(sample.source.frame[wanted])
        return replace(source, skip_plausibility=True), keywords

    def without_data(self) -> Self:
        """Return a copy that holds none of the fitted rows."""
        return replace(
            self,
            sample=self.sample.without_data(),
            structure=self.structure.without_data(),
            estimator=self.estimator.without_data(),
            _likelihood=None,
        )


def _keywords_for_refits(
    keywords: Mapping[str, Any], sample: Sample, estimator: Estimator
) -> dict[str, Any]:
    """Replace values for each row by the names of their columns, which hold on other rows too."""
    result = dict(keywords)
    for role, column in sample.roles.items():
        if role in keywords:
            result[role] = sample.constants.get(column, column)
    if estimator.sigma is not None:
        result["sigma"] = estimator.sigma  # cut to the fitted rows
    return result
