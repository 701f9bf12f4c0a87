"""Guessing what a column holds from the words in its name."""

import re
from functools import lru_cache

# For each meaning, a regular expression for the words that have it.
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
# A column as the left side of a formula writes it: alone, or multiplied or divided by a number. The
# groups are the name in Q("..."), the name without Q, and the multiplication or division.
_WRAPPED = re.compile(r"""(?:I\()?(?:Q\(["'](.+)["']\)|(\w+))( ?[*/] ?[\d._e]+)?\)?""")


@lru_cache(maxsize=256)
def meanings(name: str) -> frozenset[str]:
    """Return the keys of `_WORDS` for which a column's name has a word.

    Arithmetic on several columns has no meaning. A column that the formula multiplies or divides by
    a number is not "scaled", whatever its name.
    """
    is_rescaled = False
    if name.startswith(("I(", "Q(", "np.")):
        match = _WRAPPED.fullmatch(name)
        if match is None:
            return frozenset()
        quoted_name, unquoted_name, scaling = match.groups()
        name = quoted_name or unquoted_name
        is_rescaled = scaling is not None

    words = _split_words(name)
    keys = set()
    for key, pattern in _WORDS.items():
        if any(re.fullmatch(pattern, word) for word in words):
            keys.add(key)
    if is_rescaled:
        keys.discard("scaled")
    return frozenset(keys)


def _split_words(name: str) -> list[str]:
    """Split a name such as "DeathRate per 1,000" into words in lower case."""
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).lower().replace(",", "")
    text = re.split(r"[ _]from[ _]", text)[0]  # "rate_from_qx" holds no q
    if text in ("m", "m_x"):
        return ["mx"]
    return re.split(r"[\W_]+", text)
