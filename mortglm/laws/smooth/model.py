"""Graduation: a log rate that is a sum of smooth terms."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

from mortglm._keywords import forwards_keywords
from mortglm.fitting.estimators import Estimator
from mortglm.laws.design_parts import DesignPart, FormulaPart
from mortglm.laws.gompertz import Gompertz
from mortglm.laws.model import Law
from mortglm.laws.quadrature import Nodes
from mortglm.laws.results import LawResults
from mortglm.laws.smooth.plots import draw_rate_maps, varies_over_years
from mortglm.laws.structure import LawStructure
from mortglm.laws.textbook import TextbookForm
from mortglm.samples.populations import At
from mortglm.samples.sample import Sample
from mortglm.samples.smooths import MAX_DENSE_COEFFICIENTS, SmoothDesign

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# From this many coefficients in a two-dimensional term, a banded fit is quicker than a dense one.
_LARGE_SURFACE = 150


class SmoothResults(LawResults):
    """A graduation, with ``edf`` and ``penalties``."""

    def plot(
        self,
        at: At = None,
        *,
        to_age: float | None = None,
        alpha: float | None = 0.05,
        log: bool = True,
        ax: "Axes | Sequence[Axes] | None" = None,
    ) -> "Figure":
        """Plot observed and graduated rates with a confidence band; see `plot_laws`.

        A smooth over ages and years is drawn as two maps, of the rates and of their yearly
        improvement, unless `at` picks a year.
        """
        if varies_over_years(self._fit, at):
            return draw_rate_maps(self._fit, at, ax)
        return super().plot(at, to_age=to_age, alpha=alpha, log=log, ax=cast("Axes | None", ax))


class Smooth(Law[SmoothResults]):
    r"""A graduation: the log rate is a formula with smooth terms.

    .. math:: \log \mu = X b + \sum_j f_j, \qquad
              \text{minimising} \quad \text{deviance} + \sum_k \lambda_k \|\Delta^{d} a_k\|^2

    The terms, which any law's formula and a surface's pieces also take, are:

    ``wh(x)``, ``wh(x, y)``
        Whittaker-Henderson: a coefficient for each cell of a regular grid, empty ones included.
    ``ps(x)``, ``ps(x, y)``
        P-splines: cubic B-splines on equal segments, or their tensor product.

    Both take ``order=2``, that of the differences; ``penalty=None``, the weight :math:`\lambda`,
    which ``fit(select=)`` then chooses; and ``by=``, for a curve and a penalty in each group, or
    a curve times a number. ``ps`` takes ``segments=``: by default one for every 4 values, up to
    40, and in two dimensions one for every 5, up to 20. There, each keyword may be a pair.

    An axis may have 1,000 coefficients. A formula may have 2,000, or in this class 40,000.

    Parameters
    ----------
    endog, exog, **options
        As for `Law`.

    Notes
    -----
    The segments of ``ps`` pass the data by 1 % at each end. Where other terms already fit a
    smooth's level or line, that part of the smooth is constrained to zero. Past the data, a
    smooth goes on along each axis as the polynomial that the penalty leaves free, through its last
    `order` values one segment apart. To free infancy in a smooth over ages and years, add
    ``ps(year, by=age == 0)``: a condition gives a curve to the rows that meet it, while
    ``by=C(...)`` gives one to every group.

    Past 2,000 coefficients, the whole covariance or information is formed only for
    ``cov_params()``, ``wald_test_nonlinear``, ``fit_constrained`` and profiles.
    """

    equation = "exp(eta)"
    hazard = staticmethod(Gompertz.hazard)

    _expects_age = False
    _results_class = SmoothResults
    _textbook_form = TextbookForm(quantities=(), needs_only_age=False)

    @forwards_keywords(Law.__init__, without=["makeham", "beard"])
    def __init__(self, endog: Any, exog: Any = None, **options: Any) -> None:
        super().__init__(endog, exog, **options)

    def _build_structure(self, sample: Sample, estimator: Estimator) -> LawStructure:
        is_log_linear = self.integration is None and sample.has_one_rate_per_row
        if not is_log_linear:
            return super()._build_structure(sample, estimator)
        equation = f"hazard = {self.equation}, with eta = X b"
        return LawStructure(type(self), sample, _build_parts, {}, self._integrator, equation)


def _build_parts(sample: Sample, nodes: Nodes) -> list[DesignPart]:
    return [FormulaPart(sample, nodes, keeps_sparse=_is_large)]


def _is_large(design: SmoothDesign) -> bool:
    """Whether a banded fit is quicker than a dense one, or is the only one possible."""
    surfaces = [term for term in design.smooths if len(term.axes) == 2]
    return design.size > MAX_DENSE_COEFFICIENTS or any(
        term.size >= _LARGE_SURFACE for term in surfaces
    )
