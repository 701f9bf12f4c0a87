"""The Lee-Carter model."""

from numbers import Integral
from typing import Any

from mortglm.surfaces.gauge import Condition, centred
from mortglm.surfaces.layout import Layout
from mortglm.surfaces.model import Surface


class LeeCarter(Surface):
    r"""The Lee-Carter model: each age follows one index of the period, at its own pace.

    .. math:: \eta_{xt} = X b + \alpha_x + \beta_x \kappa_t,
              \qquad \sum_x \beta_x = 1, \quad \sum_t \kappa_t = 0

    Here eta is the log rate, or logit q under ``family="binomial"``. ``estimator="ols"``, the
    default for rates alone, is the classical fit by singular value decomposition.

    Parameters
    ----------
    endog, exog
        As for `Surface`.
    alpha, beta, kappa : str, optional
        A formula that confines the piece, such as ``beta="bs(age, df=10)"`` or ``kappa="year"``.
    terms : int
        The number of bilinear terms. Several are named ``beta1``, ``kappa1``, ``beta2``, ...;
        they are orthogonal to each other, and in order of size.
    **options
        ``exposure``, ``family``, ``estimator``, ``weights``, ``clip_cohorts`` and the other
        keywords of `Surface`.
    """

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        alpha: str | None = None,
        beta: str | None = None,
        kappa: str | None = None,
        terms: int = 1,
        **options: Any,
    ) -> None:
        if not isinstance(terms, Integral) or terms < 1:
            raise ValueError(f"terms must be 1, 2, 3, ..., not {terms!r}.")
        numbers = [""] if terms == 1 else [str(number + 1) for number in range(terms)]
        products = " + ".join(f"beta{number}[age] * kappa{number}[year]" for number in numbers)
        formulas = {"alpha": alpha}
        for number in numbers:
            formulas |= {f"beta{number}": beta, f"kappa{number}": kappa}
        restrict = {name: formula for name, formula in formulas.items() if formula is not None}
        predictor = f"alpha[age] + {products}"
        super().__init__(endog, exog, predictor=predictor, restrict=restrict, **options)

    def _conditions(self, layout: Layout) -> list[Condition]:
        indices = (name for name, piece in layout.pieces.items() if piece.axis == "year")
        return [condition for name in indices for condition in centred(layout, name)]

    def _known_identified(self) -> bool:
        return len(self._parsed) == 2


class LeeCarterPoisson(LeeCarter):
    r"""Lee-Carter with Poisson deaths (Brouhns, Denuit and Vermunt 2002).

    .. math:: D_{xt} \sim \operatorname{Poisson}(E_{xt} m_{xt}), \qquad
              \log m_{xt} = X b + \alpha_x + \beta_x \kappa_t

    This is `LeeCarter` with its default family, and takes the same arguments.
    """
