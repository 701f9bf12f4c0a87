"""The birthday from which a table counts ages, as it passes from frames to tables and back.

A frame has it in ``attrs``. Tables and futures have it among the labels of their population.
"""

from collections.abc import Mapping

from mortglm._frames import FrameOrSeries
from mortglm._messages import require_choice, warn

AGE_BASIS = "age_basis"
# The years by which each basis is ahead: the rate of age x holds from exact age x less these.
_YEARS_AHEAD = {"last": 0.0, "nearest": 0.5, "next": 1.0}


def years_ahead(basis: object, keyword: str = 'attrs["age_basis"]') -> float:
    """Return by how many years a basis is ahead of the exact age; 0 if it is None."""
    if basis is None:
        return 0.0
    name = str(basis).removesuffix(" birthday")
    require_choice(keyword, name, _YEARS_AHEAD)
    return _YEARS_AHEAD[name]


def basis_of(source: object) -> dict[str, object]:
    """Return the label that a frame or a Series has in its ``attrs``, if it has one."""
    attrs = getattr(source, "attrs", {})
    return {AGE_BASIS: attrs[AGE_BASIS]} if AGE_BASIS in attrs else {}


def with_basis(values: FrameOrSeries, population: Mapping[str, object]) -> FrameOrSeries:
    """Put a population's basis in the ``attrs`` of new values, and return them."""
    if AGE_BASIS in population:
        values.attrs[AGE_BASIS] = population[AGE_BASIS]
    return values


def warn_if_bases_differ(first: Mapping[str, object], second: Mapping[str, object]) -> None:
    """Warn that a blend joins the mortality of two populations at ages that differ."""
    own = first.get(AGE_BASIS, "last birthday")
    other = second.get(AGE_BASIS, "last birthday")
    if years_ahead(own) != years_ahead(other):
        warn(
            f"The blend is by age {own}, but the other's rates are by age {other}, and are taken "
            "as they stand.",
            kind="age bases differ",
            remedy="Blend tables of one basis. A fit on the other as its standard is by exact age.",
        )
