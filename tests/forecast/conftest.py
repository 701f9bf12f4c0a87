"""Models made from known numbers, so that projection is tested without fitting anything."""

import numpy as np
import pytest

from mortglm.forecast.methods import ForecastingMixin
from mortglm.forecast.rate_model import FittedGrid, Index, RateModel


class Known(ForecastingMixin):
    """Results whose predictor is alpha[x] + sum of beta_i[x] kappa_i[t], with beta fixed."""

    def __init__(
        self, kappa, years=None, ages=None, widths=None, alpha=None, beta=None, cov=None, **options
    ):
        kappa = np.atleast_2d(kappa)
        self.years = np.arange(1980, 1980 + kappa.shape[1]) if years is None else np.array(years)
        self.ages = np.arange(50, 100) if ages is None else np.array(ages)
        self.widths = np.ones(len(self.ages)) if widths is None else np.array(widths, dtype=float)
        self.alpha = -10.5 + 0.1 * self.ages if alpha is None else alpha
        slope = 0.02 - 0.0001 * self.ages
        self.beta = (
            np.array([slope ** (i + 1) for i in range(len(kappa))]) if beta is None else beta
        )
        self.params, self.cov, self.options = kappa.ravel(), cov, options
        self.names = [f"p{i}" for i in range(kappa.size)]
        labels = ["kappa"] if len(kappa) == 1 else [f"kappa{i + 1}" for i in range(len(kappa))]
        positions = np.arange(kappa.size).reshape(kappa.shape)
        self.indices = [Index(n, self.years, p) for n, p in zip(labels, positions, strict=True)]

    def predictor(self, params, indices, cells):
        terms = (b[cells.age] * k for b, k in zip(self.beta, indices.values(), strict=True))
        return self.alpha[cells.age] + sum(terms)

    def _rate_model(self, at):
        return RateModel(
            grid=FittedGrid(self.ages, self.widths, self.years),
            params=self.params,
            names=self.names,
            cov=np.zeros((len(self.params),) * 2) if self.cov is None else self.cov,
            indices=self.indices,
            predictor=self.predictor,
            **self.options,
        )


@pytest.fixture(scope="session")
def known():
    return Known


@pytest.fixture
def walk():
    """A random walk for 1980 to 2019."""
    steps = np.random.default_rng(3).normal(-1.0, 1.5, 40)
    return steps.cumsum() - steps.cumsum().mean()
