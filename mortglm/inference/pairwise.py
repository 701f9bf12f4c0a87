"""Tests of the differences between all levels of a factor."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from statsmodels.stats.contrast import MultiCompResult
from statsmodels.stats.multitest import multipletests

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.constraints import Constraints
from mortglm.fitting.fit import Fit
from mortglm.inference.wald import each_tested


def t_test_pairwise(
    fit: Fit, name: str, method: str | list[str], alpha: float, labels: Sequence[str] | None
) -> MultiCompResult:
    msg.require_level(alpha)
    term, levels, coding, columns = _factor(fit, name)
    if labels is not None and len(labels) != len(levels):
        raise ValueError(f"factor_labels needs one label for each of {msg.listing(levels)}.")
    levels = levels if labels is None else list(labels)
    first, second = np.triu_indices(len(levels), 1)
    pairs = [f"{levels[j]}-{levels[i]}" for i, j in zip(first, second, strict=True)]
    contrasts = np.zeros((len(pairs), len(fit.params)))
    contrasts[:, columns] = coding[second] - coding[first]

    tests = each_tested(fit, Constraints(contrasts, np.zeros(len(pairs)), tuple(pairs)))
    frame, pvalues = tests.summary_frame(xname=pairs), np.atleast_1d(tests.pvalue)
    tested = np.isfinite(pvalues)  # a pair that a constraint fixes is not one of the family
    for way in [method] if isinstance(method, str) else method:
        adjusted, reject = np.full(len(pairs), np.nan), np.zeros(len(pairs), dtype=bool)
        if tested.any():
            reject[tested], adjusted[tested] = multipletests(pvalues[tested], alpha, way)[:2]
        frame[f"pvalue-{way}"], frame[f"reject-{way}"] = adjusted, reject
    return MultiCompResult(
        result_frame=frame,
        contrasts=contrasts,
        term=term,
        contrast_labels=pairs,
        term_encoding_matrix=coding,
    )


def _factor(fit: Fit, name: str) -> tuple[Any, list[Any], Array, Any]:
    """Return a factor's term, its levels, their coding, and the positions of its parameters."""
    info, terms = fit.structure.designs[0].info, fit.structure.terms
    if info is not None and name in info.term_names and name in terms:
        term = info.terms[info.term_names.index(name)]
        codings = info.term_codings[term][0].contrast_matrices
        if len(term.factors) != 1 or not codings:
            raise ValueError(
                f"The term {name!r} is not a single factor, so it has no levels to compare. "
                "Use t_test."
            )
        levels = info.factor_infos[term.factors[0]].categories
        return term, list(levels), codings[term.factors[0]].matrix, terms[name]
    # A parameter with a value for each level, such as kappa or a Makeham term by sex.
    columns = [i for i, known in enumerate(fit.names) if known.startswith(f"{name}[")]
    if len(columns) < 2:
        known = dict.fromkeys([*terms, *(n.partition("[")[0] for n in fit.names if "[" in n)])
        raise ValueError(f"The model has no factor {name!r}. {msg.suggestion(str(name), known)}")
    return name, [fit.names[i][len(name) + 1 : -1] for i in columns], np.eye(len(columns)), columns
