"""The predicted random effects of a law, as tables and as a plot."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from mortglm import _messages as msg
from mortglm.engine.penalty import Penalty
from mortglm.fitting.fit import Fit
from mortglm.plots.random_effects import plot_random_effects

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def random_effect_tables(fit: Fit, alpha: float) -> dict[str, pd.DataFrame]:
    """Return for each random term its effects by level, with their errors and limits."""
    quantile = fit.error_distribution.isf(alpha / 2)
    penalty = fit.spec.penalty or Penalty.none()
    tables = {}
    for term, effects in zip(fit.structure.random_terms, penalty.random, strict=True):
        labels, matrix = term.effects()
        rows = sparse.hstack([sparse.csr_array((len(labels), effects.start)), matrix], format="csr")
        estimate = matrix @ fit.params[effects.positions]
        se = np.sqrt(fit.covariance.variances_of(rows))
        limits = {"lower": estimate - quantile * se, "upper": estimate + quantile * se}
        tables[term.name] = pd.DataFrame({"estimate": estimate, "se": se, **limits}, labels)
    return tables


def draw_random_effects(
    fit: Fit, term: str | None, alpha: float, ax: "Axes | Sequence[Axes] | None"
) -> "Figure":
    """Plot one random term, or each of them."""
    msg.require_level(alpha)
    tables = random_effect_tables(fit, alpha)
    if not tables:
        raise ValueError("The formula has no random term, such as re(region).")
    if term is not None:
        msg.require_choice("term", term, tables)
        tables = {term: tables[term]}
    curves = {term.name for term in fit.structure.random_terms if term.kind == "curve"}
    return plot_random_effects(tables, curves, ax=ax)
