"""What the name of a column says that it holds."""

import re
from functools import lru_cache

_WORDS = {
    "probability": r"q|[n\d]*qx[t\d]*|probs?|probability|probabilities",
    "central rate": r"[n\d]*mx[t\d]*|mu",
    "rate": r"(death|mortality)?rates?|asdr|hazards?",
    "scaled": r"(per)?(10{3,5}|100k|mille?|thousands?)|per100|pct|percent",
    "deaths": r"deaths?|dx|dead|died",
    "log": r"(log|ln)(e|n|pop\w*|expo\w*|py\w*)?",
    "days": r"days",
    "weeks": r"weeks",
    "months": r"months",
}
# A column alone, or times or over a number, as the left side of a formula writes it.
_WRAPPED = re.compile(r"""(?:I\()?(?:Q\(["'](.+)["']\)|(\w+))( ?[*/] ?[\d._e]+)?\)?""")


@lru_cache(maxsize=256)
def meanings(name: str) -> frozenset[str]:
    """Return the keys of `_WORDS` that a name has a word for. Arithmetic on columns has none."""
    rescaled = False
    if name.startswith(("I(", "Q(", "np.")):
        if not (match := _WRAPPED.fullmatch(name)):
            return frozenset()
        name, rescaled = match[1] or match[2], bool(match[3])
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).lower().replace(",", "")
    spaced = re.split(r"[ _]from[ _]", spaced)[0]  # "rate_from_qx" holds no q
    words = ["mx"] if spaced in ("m", "m_x") else re.split(r"[\W_]+", spaced)
    found = {key for key, form in _WORDS.items() if any(re.fullmatch(form, w) for w in words)}
    return frozenset(found - {"scaled"} if rescaled else found)
