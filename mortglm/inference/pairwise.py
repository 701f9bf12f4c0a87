"""Wald tests of all pairwise differences between a factor's levels, adjusted for multiplicity."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple, cast

import numpy as np
import patsy
from statsmodels.stats.contrast import MultiCompResult
from statsmodels.stats.multitest import multipletests

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.constraints import Constraints
from mortglm.fitting.fit import Fit
from mortglm.inference.wald import separate_t_tests
from mortglm.samples.design import Design
from mortglm.samples.formulas import names_in
from mortglm.samples.smooths import SmoothDesign

_USUAL_AGE = 85  # of a remedy's example, if the fitted ages are unknown


class _Factor(NamedTuple):
    """A term of the formula, or a parameter, that has a value for each of some levels."""

    term: patsy.Term | str
    levels: list[Hashable]
    coding: Array  # levels by the factor's parameters
    positions: slice | list[int]  # of those parameters among all


def t_test_pairwise(
    fit: Fit, name: str, method: str | list[str], alpha: float, labels: Sequence[str] | None
) -> MultiCompResult:
    """Test each difference between two levels; see `MortalityResults.t_test_pairwise`."""
    msg.require_level(alpha)
    factor = _find_factor(fit, name)
    _warn_if_compared_outside_data(fit, factor)
    levels = factor.levels
    if labels is not None:
        if len(labels) != len(levels):
            raise ValueError(f"factor_labels needs one label for each of {msg.listing(levels)}.")
        levels = list(labels)

    first, second = np.triu_indices(len(levels), 1)
    pairs = [f"{levels[j]}-{levels[i]}" for i, j in zip(first, second, strict=True)]
    contrasts = np.zeros((len(pairs), len(fit.params)))
    contrasts[:, factor.positions] = factor.coding[second] - factor.coding[first]
    tests = separate_t_tests(fit, Constraints(contrasts, np.zeros(len(pairs)), tuple(pairs)))

    table = tests.summary_frame(xname=pairs)
    pvalues = np.atleast_1d(tests.pvalue)
    methods = [method] if isinstance(method, str) else method
    for adjustment in methods:
        adjusted, reject = _adjust_pvalues(pvalues, alpha, adjustment)
        table[f"pvalue-{adjustment}"] = adjusted
        table[f"reject-{adjustment}"] = reject
    return MultiCompResult(
        result_frame=table,
        contrasts=contrasts,
        term=factor.term,
        contrast_labels=pairs,
        term_encoding_matrix=factor.coding,
    )


def _warn_if_compared_outside_data(fit: Fit, factor: _Factor) -> None:
    """Warn if the factor interacts with a number that is never 0, where its levels are compared."""
    if not isinstance(factor.term, patsy.Term):
        return
    design = fit.structure.designs[0]
    design = design.parametric if isinstance(design, SmoothDesign) else cast(Design, design)
    (compared,) = factor.term.factors

    codes: dict[str, None] = {}
    for term in design.info.terms:
        if compared not in term.factors:
            continue
        numbers = [f for f in term.factors if design.info.factor_infos[f].type == "numerical"]
        if not any(design.reaches_zero(number) for number in numbers):
            codes |= dict.fromkeys(number.code for number in numbers)
    if not codes:
        return

    column = next((n for n in names_in(compared.code).values if n in design.variables), "...")
    ages, _ = fit.structure.fitted_ages.groups
    age = msg.label(ages[len(ages) // 2] if len(ages) > 0 else _USUAL_AGE)
    msg.warn(
        f"{compared.code} interacts with {msg.listing(codes)}, so its levels are compared at "
        f"{msg.listing(f'{code} = 0' for code in codes)}, outside the data. Compare them at an "
        f'age of your choice, as in res.estimate("rate", age={age}).contrast("{column}", '
        "ratio=True), or centre that number in the formula."
    )


def _adjust_pvalues(pvalues: Array, alpha: float, method: str) -> tuple[Array, Array]:
    """Return the adjusted p-values, and whether each hypothesis is rejected."""
    adjusted = np.full(len(pvalues), np.nan)
    reject = np.zeros(len(pvalues), dtype=bool)
    is_tested = np.isfinite(pvalues)  # a pair that a constraint fixes does not count as a test
    if is_tested.any():
        reject[is_tested], adjusted[is_tested] = multipletests(pvalues[is_tested], alpha, method)[
            :2
        ]
    return adjusted, reject


def _find_factor(fit: Fit, name: str) -> _Factor:
    design_info = fit.structure.designs[0].info
    terms = fit.structure.terms
    if design_info is None or name not in design_info.term_names or name not in terms:
        return _indexed_parameter(fit, name)

    term = design_info.terms[design_info.term_names.index(name)]
    codings = design_info.term_codings[term][0].contrast_matrices
    if len(term.factors) != 1 or not codings:
        raise ValueError(
            f"The term {name!r} is not a single factor, so it has no levels to compare. Use t_test."
        )
    factor = term.factors[0]
    levels = list(design_info.factor_infos[factor].categories)
    return _Factor(term, levels, codings[factor].matrix, terms[name])


def _indexed_parameter(fit: Fit, name: str) -> _Factor:
    """Read the parameters ``name[level]`` as a factor, such as kappa or a Makeham term by sex."""
    prefix = f"{name}["
    positions = [i for i, param in enumerate(fit.names) if param.startswith(prefix)]
    if len(positions) < 2:
        indexed_names = [param.partition("[")[0] for param in fit.names if "[" in param]
        choices = dict.fromkeys([*fit.structure.terms, *indexed_names])
        raise ValueError(f"The model has no factor {name!r}. {msg.suggestion(str(name), choices)}")

    levels: list[Hashable] = [fit.names[i][len(prefix) : -1] for i in positions]
    return _Factor(name, levels, np.eye(len(positions)), positions)
