"""Opening the files of earlier formats: finding the corrections that a saved fit lacks."""

import re
from collections.abc import Collection, Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm.samples.corrections import Correction
from mortglm.samples.formulas import lme4_bars
from mortglm.tables.life_table import LifeTable

_LAST_MODEL_AGE = 120  # a table that reaches this age comes from a model, and not from counts
_CONTRASTS_IN_BY = re.compile(r"\bby *= *C\([^+]*\b(Sum|Helmert|Poly|Diff)\b")

# The corrections since version 1 that change a likelihood, for some models and data.
_OF_LIKELIHOOD = (
    Correction.SHARED_NODES,
    Correction.POOLED_STANDARD,
    Correction.BOOLEAN_FACTOR,
    Correction.CONTRASTS,
    Correction.KNOTS,
    Correction.QUADRATURE,
    Correction.NUMBER_TYPES,
    Correction.COHORTS_OF_WIDE_ROWS,
)


def possible_missing_corrections(saved: Mapping[str, Any]) -> list[frozenset[Correction]]:
    """Return the sets of corrections that a saved fit may lack, the smallest first.

    Version 2 lists them. Version 1 does not, so the right set is the first under which the saved
    estimate gives the saved likelihood.
    """
    if saved["version"] > 1:
        return [frozenset(Correction[name] for name in saved["missing_corrections"])]

    certain = {Correction.PENALTY_SELECTION} if _chose_penalties_wrongly(saved) else set()
    if _may_have_ignored_exposures(saved):
        certain.add(Correction.POOLED_STANDARD)
    if _has_contrasts_in_restriction(saved):
        certain.add(Correction.CONTRASTS)
    if lme4_bars(saved["formula"] or ""):
        certain.add(Correction.LME4_BAR)
    candidates = []
    for size in range(len(_OF_LIKELIHOOD) + 1):
        for corrections in combinations(_OF_LIKELIHOOD, size):
            candidates.append(frozenset(certain.union(corrections)))
    return candidates


def warn_of_missing_corrections(missing: Collection[Correction], name: str) -> None:
    """Say that a new fit would differ from the one in the file `name`, if it would."""
    missing = set(missing) - {Correction.SHARED_NODES}  # the fit checked its own accuracy
    if not missing:
        return
    faults = [correction.value for correction in Correction if correction in missing]
    msg.warn(
        f"{name} has the estimates of an earlier release, which {', and '.join(faults)}. A new "
        "fit would differ: build the model again from your data, and fit it."
    )


def _may_have_ignored_exposures(saved: Mapping[str, Any]) -> bool:
    """Whether version 1 averaged a table that may have had exposures, which its files lack."""
    options = saved["options"]
    table = options.get("standard")
    if not isinstance(table, LifeTable) or table.ages[-1] >= _LAST_MODEL_AGE:
        return False
    if options.get("family") == "binomial" or "exit" in options:
        return False
    data = saved["data"]
    age = options.get("age", "age")
    width = options.get("width", "width")
    ages = data[age] if isinstance(age, str) else age
    widths = data.get(width, 1) if isinstance(width, str) else width
    if options.get("estimator") == "lifetimes" or widths is None:
        return False
    first = np.searchsorted(table.ages, ages)
    return bool(np.any(np.searchsorted(table.ages, ages + widths) - first > 1))


def _has_contrasts_in_restriction(saved: Mapping[str, Any]) -> bool:
    """Whether a smooth in a keyword such as ``beta=`` took contrasts for groups.

    The likelihood does not show it: a surface's parameters are the values, and not the splines.
    """
    formulas = [value for value in saved["options"].values() if isinstance(value, str)]
    return any(_CONTRASTS_IN_BY.search(formula) for formula in formulas)


def _chose_penalties_wrongly(saved: Mapping[str, Any]) -> bool:
    """Whether version 1 chose penalties for a fit whose rows do not have the model's variance."""
    settings = saved["fit"]
    if settings.get("select") is None:
        return False
    if settings["cov_type"] != "nonrobust":
        return True

    # BIC took the rows for the number of lives.
    weights = saved["options"].get("weights")
    if settings["select"] != "bic" or saved["options"].get("exit") is None or weights is None:
        return False
    counts = pd.Series(saved["data"][weights] if isinstance(weights, str) else weights).dropna()
    counts = counts.astype(float)
    return bool((counts == counts.round()).all() and (counts > 1).any())
