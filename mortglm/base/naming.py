"""Reading the fits that a user passes to be compared, and naming them."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from mortglm import _messages as say
from mortglm.base.access import fit_of
from mortglm.fitting.fit import Fit


def named_fits(given: tuple[Any, ...]) -> list[Fit]:
    """Read results passed one by one, as a list, or as a dict by name."""
    first = given[0] if len(given) == 1 else given
    if isinstance(first, Mapping | pd.Series):
        names, fits = list(first.keys()), [fit_of(results) for _, results in first.items()]
    else:
        several = isinstance(first, Iterable) and not isinstance(first, str | pd.DataFrame)
        fits = [fit_of(results) for results in (first if several else given)]
        names = _names(fits)
    if not fits:
        raise ValueError("There are no fits. Pass a list of results, or a dict of them by name.")
    for fit in fits:
        fit.sample.require_data()
    return [fit.named(name) for fit, name in zip(fits, names, strict=True)]


def model_index(fits: Iterable[Fit]) -> pd.Index:
    return pd.Index([fit.name for fit in fits], name="model", tupleize_cols=False)


def _traits(fit: Fit) -> dict[str, str]:
    """Return the choices that made a fit, each as its name would show it."""
    sample, restriction = fit.sample, fit.restriction
    options = {**fit.spec.keywords, "family": sample.family_name, "estimator": fit.estimator.name}
    traits = {"formula": sample.source.formula or "arrays"}
    traits |= {key: f"{key}={v}" for key, v in options.items() if isinstance(v, str | int)}
    return traits | ({"constraints": say.listing(restriction.names, 2)} if restriction else {})


def _names(fits: list[Fit]) -> list[str]:
    """Name fits by their class, then by what tells apart those of one class."""
    classes, traits = [fit.spec.name for fit in fits], [_traits(fit) for fit in fits]
    names = []
    for name, own in zip(classes, traits, strict=True):
        peers = [other for kind, other in zip(classes, traits, strict=True) if kind == name]
        differing = [text for key, text in own.items() if any(p.get(key) != text for p in peers)]
        names.append(f"{name} ({', '.join(differing)})" if differing else name)
    totals = Counter(names)
    return [
        f"{name} {names[: place + 1].count(name)}" if totals[name] > 1 else name
        for place, name in enumerate(names)
    ]
