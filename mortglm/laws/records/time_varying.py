"""The terms of a law's formulas that change along a life, and whether they can jump."""

import ast

from mortglm.laws.structure import LawStructure
from mortglm.samples import formulas
from mortglm.samples.lives import LivesSample

# The functions in a formula that are smooth: those of patsy and this package, then NumPy's.
_SMOOTH_FUNCTIONS = {"I", "Q", "center", "standardize", "scale", "bs", "cr", "cc", "te", "ps"}
_SMOOTH_FUNCTIONS |= {"log", "log1p", "log2", "log10", "exp", "sqrt", "square", "power"}
_NON_SMOOTH_SYNTAX = (ast.Compare, ast.FloorDiv, ast.Mod, ast.IfExp, ast.Subscript)
_NON_SMOOTH_SPLINE_DEGREES = ("0", "1")


class TimeVaryingTerms:
    """What the text of the formulas shows of the hazard along a life.

    A factor is time-varying if it mentions the age, the duration, or the year of lives with a
    date of birth.

    Attributes
    ----------
    factors : set of str
        The code of each time-varying factor.
    are_linear : bool
        Whether the text alone proves that eta is a straight line along each life: no term has more
        than one time-varying factor, and that factor is a bare clock, such as ``age``.
    can_jump : bool
        Whether some time-varying factor may not be smooth, such as ``I(age > 65)``.
    jump_variables : set of str
        The names that such factors mention.
    hazard_is_piecewise_constant : bool
        Whether the hazard changes only at the steps of a standard table, or not at all.
    uses_year : bool
        Whether the hazard depends on a calendar year that advances along the life.
    uses_duration : bool
        Whether it depends on the time since entry.
    """

    def __init__(self, structure: LawStructure, lives: LivesSample) -> None:
        time_columns = set(lives.time_varying_columns)
        factors: set[str] = set()
        self.are_linear = True
        for design in structure.designs:
            for term in formulas.parse(design.formula).rhs_termlist:
                codes = [factor.code for factor in term.factors]
                varying = {code for code in codes if _mentioned(code) & time_columns}
                factors |= varying
                if len(varying) > 1 or not varying <= time_columns:
                    self.are_linear = False
        for random_term in structure.random_terms:
            # A level jumps where its group changes, as a factor does.
            codes = [f"C({group})" for group in random_term.groups]
            if random_term.argument is not None:
                codes.append(f"I({random_term.argument})")
            factors |= {code for code in codes if _mentioned(code) & time_columns}
        self.are_linear &= factors <= time_columns

        self.factors = factors
        non_smooth_factors = [code for code in factors if not is_smooth(code)]
        self.can_jump = len(non_smooth_factors) > 0
        self.jump_variables = {name for code in non_smooth_factors for name in _mentioned(code)}
        self.hazard_is_piecewise_constant = not factors and not structure.hazard_takes_age
        self.uses_year = "year" in time_columns and "year" in structure.variables
        self.uses_duration = "duration" in time_columns and "duration" in structure.variables


def has_select_standard(structure: LawStructure, lives: LivesSample) -> bool:
    """Whether the lives pass to another table of their standard at each whole duration."""
    return "duration" in lives.time_varying_columns and "duration" in structure.extra_variables


def _mentioned(code: str) -> set[str]:
    """Return the names of the variables in a factor's code."""
    return set(formulas.names_in(code).values)


def is_smooth(code: str) -> bool:
    """Whether a factor is written with nothing that could make it jump."""
    for node in ast.walk(ast.parse(code, mode="eval")):
        if isinstance(node, _NON_SMOOTH_SYNTAX):
            return False
        if isinstance(node, ast.Call) and not _is_smooth_call(node):
            return False
    return True


def _is_smooth_call(call: ast.Call) -> bool:
    if isinstance(call.func, ast.Attribute):  # as in np.log(age)
        name = call.func.attr
    elif isinstance(call.func, ast.Name):
        name = call.func.id
    else:
        return False
    for keyword in call.keywords:
        if keyword.arg == "degree" and ast.unparse(keyword.value) in _NON_SMOOTH_SPLINE_DEGREES:
            return False
    return name in _SMOOTH_FUNCTIONS
