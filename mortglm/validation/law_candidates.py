"""The laws that `compare_laws` fits, each with its formulas."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from mortglm import _messages as msg
from mortglm import laws
from mortglm.samples import formulas

_DEFAULT_LAWS: dict[str, type[laws.Law]] = {
    "Gompertz": laws.Gompertz,
    "Makeham": laws.Makeham,
    "KannistoLogit": laws.KannistoLogit,
    "KannistoMakeham": laws.KannistoMakeham,
    "Beard": laws.Beard,
    "PerksNLS": laws.PerksNLS,
    "LogitQ": laws.LogitQ,
}
# These laws are Gompertz's, with another term in the place of the age.
_GOMPERTZ_VARIANTS = {"Weibull": "np.log({age})", "Quadratic": "({age} + I({age}**2))"}


class Candidate(NamedTuple):
    """A law, with the formulas to fit it by."""

    law: type[laws.Law]
    formula: str
    parameter_formulas: dict[str, str]  # keywords of the law, such as ``a1="sex"``


def law_candidates(formula: str, age: str, add: Sequence[type[laws.Law]]) -> dict[str, Candidate]:
    """Return the laws to fit, by name, with Gompertz's first. `age` is the age's column."""
    candidates = {name: Candidate(law, formula, {}) for name, law in _DEFAULT_LAWS.items()}

    added_laws = add if isinstance(add, Iterable) else [add]
    for law in added_laws:
        if not (isinstance(law, type) and issubclass(law, laws.Law)):
            raise TypeError(f"add= takes the classes of laws, such as [mg.Siler], not {law!r}.")
        if issubclass(law, laws.ParametricLaw):
            candidates[law.__name__] = _parametric_candidate(law, formula, age)
        else:
            candidates[law.__name__] = Candidate(law, formula, {})

    variants = _gompertz_variants(formula, age)
    if not variants:
        msg.warn(f"Left out Weibull and Quadratic: they need the plain term {age} in the formula.")
    return candidates | variants


def _parametric_candidate(law: type[laws.ParametricLaw], formula: str, age: str) -> Candidate:
    """Adapt the formula to a law that has the age built in.

    What interacts with age becomes the formula of each of the law's parameters. The other terms
    without age stay in the main formula.
    """
    left, right = formulas.split(formula)
    without_age = []
    interacting_with_age = []
    for term in formulas.parse(right).rhs_termlist:
        codes = [factor.code for factor in term.factors]
        other_codes = [code for code in codes if age not in formulas.names_in(code).values]
        if not other_codes:
            continue
        if len(other_codes) == len(codes):
            without_age.append(":".join(other_codes))
        else:
            interacting_with_age.append(":".join(other_codes))

    main_terms = [term for term in without_age if term not in interacting_with_age]
    parameter_formulas = {}
    if interacting_with_age:
        parameter_formulas = dict.fromkeys(law.parameters, " + ".join(interacting_with_age))
    return Candidate(law, " + ".join([f"{left} ~ 1", *main_terms]), parameter_formulas)


def _gompertz_variants(formula: str, age: str) -> dict[str, Candidate]:
    """Return the `_GOMPERTZ_VARIANTS` of a formula; none unless the age stands in it by itself."""
    left, right = formulas.split(formula)
    terms = []  # each is the list of its factors, which is empty for the intercept
    for term in formulas.parse(right).rhs_termlist:
        terms.append([factor.code for factor in term.factors])
    spellings_of_age = {age, f"Q({age!r})", f'Q("{age}")'}
    if not any(spellings_of_age.intersection(codes) for codes in terms):
        return {}

    variants = {}
    for name, template in _GOMPERTZ_VARIANTS.items():
        parts = [f"{left} ~ 0"]
        for codes in terms:
            factors = [
                template.format(age=code) if code in spellings_of_age else code for code in codes
            ]
            parts.append(":".join(factors) if factors else "1")
        variants[name] = Candidate(laws.Gompertz, " + ".join(parts), {})
    return variants
