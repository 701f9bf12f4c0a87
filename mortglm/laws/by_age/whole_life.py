"""Laws for the whole of life. `ParametricLaw` documents their arguments."""

from typing import ClassVar, NamedTuple

import numpy as np

from mortglm._typing import Array
from mortglm.laws.by_age.model import ParametricLaw
from mortglm.laws.textbook import TextbookForm

_LEAST_LEVEL = 1e-12  # of a component, at which it is as good as absent
_LEAST_AGEING = 1e-20  # the least level of senescence, which may grow by 1e13 in a life

# The centre and the width, in years of age, of each accident hump that a fit starts from.
_HUMP_GUESSES = ((20.0, 3.0), (40.0, 15.0), (45.0, 8.0), (28.0, 5.0))
_SPIKE_WIDTH = 1.5
# Contrasts three ages with the four on each side of them.
_SPIKE_FILTER = [-1, -1, -1, -1, 2, 4, 2, -1, -1, -1, -1]

# The names of the components.
_INFANCY = "infant mortality"
_HUMP = "the accident hump"
_AGEING = "senescence"

# What a summary says of a parameter that lies on a bound.
_NO_INFANCY = "the data show no infant mortality"
_NO_AGEING = "the data show no senescence"
_NO_HUMP = "the data show no accident hump"
_ABRUPT_FALL = (
    "infant mortality is over after the first age, so the data cannot tell how fast it falls"
)
_NO_FALL = "mortality does not fall with age in childhood, so this component is all but constant"
_LATE_HUMP = "the hump has gone to middle age, so it describes no accident hump of young adults"
_EARLY_HUMP = "the hump has gone to childhood, so it describes no accident hump of young adults"
_WIDE_HUMP = "the hump is so wide that it is a background risk, and no accident hump"
_NARROW_HUMP = "the hump is a spike at a few ages, which may be noise"


class Siler(ParametricLaw):
    r"""Siler's law: a falling, a constant and a rising risk.

    .. math:: \mu(x) = A e^{-B x} + C + D e^{E x}

    Fit it as ``"deaths ~ 1"``. See `ParametricLaw` for the arguments.

    Notes
    -----
    By default A is at most 2, B is within 0.01-20, C and D are at most 0.1, and E is within
    0.01-0.3. A component that the data lack ends at a level of 1e-12, or 1e-20 for senescence,
    which counts as a bound too.

    References
    ----------
    William Siler (1979), A competing-risk model for animal mortality. Ecology 60, 750-757.
    """

    equation = "A exp(-B age) + C + D exp(E age)"
    parameters = positive = ("A", "B", "C", "D", "E")
    bounds: ClassVar = {
        "A": (_LEAST_LEVEL, 2),
        "B": (0.01, 20),
        "C": (_LEAST_LEVEL, 0.1),
        "D": (_LEAST_AGEING, 0.1),
        "E": (0.01, 0.3),
    }
    components: ClassVar = {_INFANCY: ("A", "B"), "the constant risk": ("C",), _AGEING: ("D", "E")}
    _textbook_form = TextbookForm(
        quantities=(),
        bound_meanings={
            ("A", "least"): _NO_INFANCY,
            ("B", "least"): _NO_FALL,
            ("B", "greatest"): _ABRUPT_FALL,
            ("C", "least"): "the data show no risk that is the same at every age",
            ("D", "least"): _NO_AGEING,
        },
    )

    @staticmethod
    def hazard(age: Array, *parameters: Array) -> Array:
        A, B, C, D, E = parameters
        return A * np.exp(B * -age) + C + D * np.exp(E * age)

    @staticmethod
    def start(age: Array, rate: Array) -> list[dict[str, float]]:
        A, B = _guess_infancy(age, rate)
        D, E = _guess_senescence(age, rate)
        usual = {"A": A, "B": B, "C": rate.min() / 2, "D": D, "E": E}
        # In a war the constant risk is high, and senescence shows only late and steeply.
        wartime = {"C": np.median(rate), "D": rate[-1] * np.exp(-0.12 * age[-1]), "E": 0.12}
        slow_fall = {"A": A / 10, "B": B / 10}
        return [usual, usual | wartime, usual | slow_fall]


class Thiele(ParametricLaw):
    r"""Thiele's law: a falling risk, a bell-shaped accident hump and a rising risk.

    .. math:: \mu(x) = A e^{-B x} + C e^{-D (x - E)^2 / 2} + F e^{G x}

    Fit it as ``"deaths ~ 1"``. See `ParametricLaw` for the arguments.

    Notes
    -----
    By default A is at most 2, C at most 0.5 and F at most 0.1. B is within 0.01-20, D within
    1/900-1, E within 10-45, and G within 0.01-0.3. The levels have the lower bounds of `Siler`.

    References
    ----------
    T. N. Thiele (1871), On a mathematical formula to express the rate of mortality throughout the
    whole of life. Journal of the Institute of Actuaries 16, 313-329.
    """

    equation = "A exp(-B age) + C exp(-D (age - E)**2 / 2) + F exp(G age)"
    parameters = positive = ("A", "B", "C", "D", "E", "F", "G")
    bounds: ClassVar = {
        "A": (_LEAST_LEVEL, 2),
        "B": (0.01, 20),
        "C": (_LEAST_LEVEL, 0.5),
        "D": (1 / 900, 1),
        "E": (10, 45),
        "F": (_LEAST_AGEING, 0.1),
        "G": (0.01, 0.3),
    }
    components: ClassVar = {_INFANCY: ("A", "B"), _HUMP: ("C", "D", "E"), _AGEING: ("F", "G")}
    _textbook_form = TextbookForm(
        quantities=(),
        bound_meanings={
            ("A", "least"): _NO_INFANCY,
            ("B", "least"): _NO_FALL,
            ("B", "greatest"): _ABRUPT_FALL,
            ("C", "least"): _NO_HUMP,
            ("D", "least"): _WIDE_HUMP,
            ("D", "greatest"): _NARROW_HUMP,
            ("E", "least"): _EARLY_HUMP,
            ("E", "greatest"): _LATE_HUMP,
            ("F", "least"): _NO_AGEING,
        },
    )

    @staticmethod
    def hazard(age: Array, *parameters: Array) -> Array:
        A, B, C, D, E, F, G = parameters
        return A * np.exp(B * -age) + C * np.exp(-0.5 * D * (age - E) ** 2) + F * np.exp(G * age)

    @staticmethod
    def start(age: Array, rate: Array) -> list[dict[str, float]]:
        A, B = _guess_infancy(age, rate)
        F, G = _guess_senescence(age, rate)
        return [
            {"A": A, "B": B, "C": level, "D": width**-2, "E": centre, "F": F, "G": G}
            for level, centre, width in _guess_humps(age, rate, F, G)
        ]


class HeligmanPollard(ParametricLaw):
    r"""Heligman and Pollard's law: the odds of dying within a year are a sum of three terms.

    .. math:: \frac{q}{1 - q} = A^{(x + B)^C} + D e^{-E \log^2 (x / F)} + G H^x,
        \qquad m = -\log(1 - q)

    The middle term is 0 at age 0. The law gives the rate of the year of age that starts at x; under
    ``integration=``, or on individual lives, that function is taken as the hazard at exact age x.
    Fit it as ``"deaths ~ 1"``. See `ParametricLaw` for the arguments.

    Notes
    -----
    By default A and D are at most 0.5, and G at most 0.1. B is between 1e-10 and 5, C within
    0.001-1, E within 0.5-100, F within 10-45, and log H within 0.01-0.3. The levels have the lower
    bounds of `Siler`.

    References
    ----------
    Larry Heligman and John Pollard (1980), The age pattern of mortality. Journal of the Institute
    of Actuaries 107, 49-80.
    """

    equation = "log(1 + A**((age + B)**C) + D exp(-E log(age / F)**2) + G H**age)"
    parameters = positive = ("A", "B", "C", "D", "E", "F", "G", "H")
    bounds: ClassVar = {
        "A": (_LEAST_LEVEL, 0.5),
        "B": (1e-10, 5),
        "C": (0.001, 1),
        "D": (_LEAST_LEVEL, 0.5),
        "E": (0.5, 100),
        "F": (10, 45),
        "G": (_LEAST_AGEING, 0.1),
        "H": (np.exp(0.01), np.exp(0.3)),
    }
    components: ClassVar = {_INFANCY: ("A", "B", "C"), _HUMP: ("D", "E", "F"), _AGEING: ("G", "H")}
    _textbook_form = TextbookForm(
        quantities=(),
        bound_meanings={
            ("A", "least"): "the data show next to no mortality in childhood",
            ("B", "least"): "mortality falls more abruptly after the first age than the law allows",
            ("C", "least"): _NO_FALL,
            ("D", "least"): _NO_HUMP,
            ("E", "least"): _WIDE_HUMP,
            ("E", "greatest"): _NARROW_HUMP,
            ("F", "least"): _EARLY_HUMP,
            ("F", "greatest"): _LATE_HUMP,
            ("G", "least"): _NO_AGEING,
        },
    )

    @staticmethod
    def hazard(age: Array, *parameters: Array) -> Array:
        A, B, C, D, E, F, G, H = parameters
        log_ratio = np.log(np.maximum(age, 1e-300)) - np.log(F)  # finite at age 0 too
        after_birth = np.where(age > 0, 1.0, 0.0)
        hump = after_birth * D * np.exp(-E * log_ratio**2)
        return np.log1p(A ** ((age + B) ** C) + hump + G * H**age)

    @staticmethod
    def start(age: Array, rate: Array) -> list[dict[str, float]]:
        rate_at_birth, log_fall = _guess_infancy(age, rate)
        G, slope = _guess_senescence(age, rate)
        # The first term is about A at age 1, and is A**(B**C) at birth.
        A = min(rate_at_birth * np.exp(-log_fall), 0.4)
        C = 0.1
        exponent_at_birth = max(np.log(min(rate_at_birth, 0.9)) / np.log(A), 0.2)
        B = exponent_at_birth ** (1 / C)
        without_hump = {"A": A, "B": B, "C": C, "G": G, "H": np.exp(slope)}
        return [
            {"D": level, "E": (centre / width) ** 2 / 2, "F": centre, **without_hump}
            for level, centre, width in _guess_humps(age, rate, G, slope)
        ]


class _Hump(NamedTuple):
    """An accident hump: its height as a rate, and its centre and width in years of age."""

    level: float
    centre: float
    width: float


def _guess_infancy(age: Array, rate: Array) -> tuple[float, float]:
    """Return the rate at birth, and its fall on the log scale in the year after."""
    log_rate_at_birth, later_log_rate = np.interp([0, 1.5], age, np.log(rate))
    log_fall = (log_rate_at_birth - later_log_rate) / 1.2
    return np.exp(log_rate_at_birth), np.clip(log_fall, 0.5, 4)


def _guess_senescence(age: Array, rate: Array) -> tuple[float, float]:
    """Return the level at birth and the slope of a line through the log rates at 50 to 90."""
    is_old = (age >= 50) & (age <= 90)
    if is_old.sum() < 3:
        is_old = age >= np.median(age)
    old_ages = age[is_old]
    log_rates = np.log(rate[is_old])

    slope = np.polyfit(old_ages, log_rates, deg=1)[0] if len(old_ages) > 1 else 0.1
    slope = np.clip(slope, 0.03, 0.2)  # that of adult mortality is about 0.1
    return np.exp(np.mean(log_rates - slope * old_ages)), slope


def _guess_humps(age: Array, rate: Array, ageing_level: float, ageing_slope: float) -> list[_Hump]:
    """Return some humps, each as high as the rate near its centre less that of senescence."""
    # In a small population the best hump may be a spike, where the rates stand out the most.
    root_rates = np.sqrt(np.interp(np.arange(5.0, 51), age, rate))
    contrasts = np.convolve(root_rates, _SPIKE_FILTER, mode="valid")  # centred on ages 10 to 45
    spike_centre = 10.0 + contrasts.argmax()

    humps = []
    for centre, width in (*_HUMP_GUESSES, (spike_centre, _SPIKE_WIDTH)):
        nearby_rate = np.interp(centre + np.arange(-2, 3), age, rate).mean()
        excess = nearby_rate - ageing_level * np.exp(ageing_slope * centre)
        humps.append(_Hump(max(excess, nearby_rate / 5), centre, width))
    return humps
