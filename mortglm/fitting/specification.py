"""All that is known before a fit: the data, the equation and the way of estimating."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Generic, Self, TypeVar, cast

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.families import Family
from mortglm.engine.likelihood import Coordinates, Likelihood, Point
from mortglm.engine.penalty import Penalty
from mortglm.fitting.estimators import Estimator
from mortglm.fitting.structure import Structure
from mortglm.samples.design import require_rows
from mortglm.samples.sample import Sample
from mortglm.samples.source import Source

S_co = TypeVar("S_co", bound=Structure, covariant=True)


@dataclass(frozen=True, eq=False)
class Specification(Generic[S_co]):
    """A sample, a structure and an estimator, joined into a likelihood.

    Attributes
    ----------
    name, keywords : str, dict
        The model's class, and the keywords that give this specification from ``sample.source``.
    names : list of str
        The parameters: the formula's, then the model's own, then the family's.
    coordinates : Coordinates
        From reported parameters to the well-scaled working ones, and back.
    penalty : Penalty or None
        The structure's; in the specification of a fit, with the weights that it chose.
    """

    sample: Sample
    structure: S_co
    estimator: Estimator
    name: str
    keywords: Mapping[str, Any]
    names: list[str]
    coordinates: Coordinates
    nobs: int
    _likelihood: Likelihood | None
    penalty: Penalty | None = None

    @classmethod
    def of(
        cls,
        sample: Sample,
        structure: Any,
        estimator: Estimator,
        name: str,
        keywords: Mapping[str, Any],
    ) -> "Specification[Any]":
        if (penalty := structure.penalty) is not None and not estimator.maximises_loglike:
            raise ValueError(
                f"{estimator.label} is found {estimator.description}, so it cannot take the penalty of "
                f"{penalty.smooths[0].name}. Use a spline without one, such as cr(age, df=8)."
            )
        estimator.prepare(sample, structure)
        likelihood = Likelihood(structure.predictor, estimator.criterion(sample.deaths), penalty)
        # Values per row become the names of columns, which mean the same on other rows.
        restated = dict(keywords)
        for role in sample.roles.keys() & keywords.keys():
            restated[role] = sample.constants.get(sample.roles[role], sample.roles[role])
        if estimator.sigma is not None:
            restated["sigma"] = estimator.sigma
        derived = likelihood.names, Coordinates(structure.predictor.basis), len(sample), likelihood
        spec = cls(sample, structure, estimator, name, restated, *derived, penalty)
        unpenalised = spec.n_params - (penalty.rank if penalty else 0)
        require_rows(spec.nobs, unpenalised + likelihood.family.profiles_scale)
        return spec

    def with_penalty(self, penalty: Penalty | None) -> Self:
        return replace(self, penalty=penalty, _likelihood=replace(self.likelihood, penalty=penalty))

    @property
    def n_params(self) -> int:
        """The number of free parameters, with those that are penalised counted in full."""
        return len(self.names) - self.structure.n_constraints

    @property
    def likelihood(self) -> Likelihood:
        """What the estimator maximises."""
        self.sample.require_data()
        return cast(Likelihood, self._likelihood)

    @property
    def stackable(self) -> bool:
        """Whether the solver can fit many data sets at once."""
        # A stack of correlated problems would hold rows squared numbers for each.
        plain = self.estimator.maximises_loglike and self.estimator.sigma is None
        return plain and self.penalty is None and self.likelihood.predictor.stackable

    def at(self, working: Array) -> Point:
        """Evaluate the model's `loglike`, which an estimating equation leaves to the deaths."""
        likelihood = self.likelihood
        if self.estimator.by_likelihood:
            likelihood = Likelihood(likelihood.predictor, self.sample.deaths, self.penalty)
        with np.errstate(all="ignore"):
            return likelihood.at(working)

    def to_working(self, params: Any) -> Array:
        """Read a user's parameters, in order or by name."""
        names = self.names
        if isinstance(params, pd.Series) and set(params.index) == set(names):
            params = params[names]
        if np.shape(params) != (len(names),):
            raise ValueError(
                f"The model has {len(names)} parameters ({msg.listing(names)}), but the values "
                f"given have shape {np.shape(params)}."
            )
        return self.coordinates.to_working(np.asarray(params, dtype=float))

    def likelihood_of(
        self, response: Array, *, deaths: bool = True, stacked: bool = False
    ) -> Likelihood:
        """Return the likelihood of other deaths, or other responses of least squares.

        Several data sets, along a first axis, share all else; `stacked` gives each its own copy,
        as the solver needs.
        """
        predictor = self.likelihood.predictor
        family: Family = self.sample.deaths if deaths else self.likelihood.family
        if stacked:
            rows = np.broadcast_to(np.arange(self.nobs), response.shape)
            predictor, family = predictor.select(rows), family.select(rows)
        observed: Any = replace(family, response=response)
        family = self.estimator.criterion(observed) if deaths else observed
        return Likelihood(predictor, family, self.penalty)

    def on_rows(self, wanted: Array) -> tuple[Source, dict[str, Any]]:
        """Return the arguments that build this model on some rows of its source."""
        sample, keywords = self.sample, dict(self.keywords)
        sample.require_data()
        if keywords.get("sigma") is not None:
            kept = wanted[sample.positions]
            keywords["sigma"] = keywords["sigma"][np.ix_(kept, kept)]
        return replace(sample.source_of(sample.source.frame[wanted]), skip_plausibility=True), keywords

    def without_data(self) -> Self:
        return replace(
            self,
            sample=self.sample.without_data(),
            structure=self.structure.without_data(),
            estimator=self.estimator.without_data(),
            _likelihood=None,
        )
