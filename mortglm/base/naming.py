"""Reading the fits that a user passes to be compared, and naming them."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from mortglm import _messages as msg
from mortglm.base.access import Setup, basis_of, fit_of, keywords_of
from mortglm.fitting.fit import Fit


def named_fits(given: tuple[Any, ...]) -> list[Fit]:
    """Read results that have a likelihood, passed one by one, as a list, or as a dict by name."""
    return [fit_of(results).named(name) for name, results in named_results(given)]


def named_results(given: tuple[Any, ...]) -> list[tuple[Any, Any]]:
    """Pair any results with their names."""
    first = given[0] if len(given) == 1 else given
    if isinstance(first, Mapping | pd.Series):
        pairs = list(first.items())
    else:
        several = isinstance(first, Iterable) and not isinstance(first, str | pd.DataFrame)
        listed = list(first if several else given)
        pairs = list(zip(_names([basis_of(results) for results in listed]), listed, strict=True))
    if not pairs:
        raise ValueError("There are no fits. Pass a list of results, or a dict of them by name.")
    for _, results in pairs:
        basis_of(results).sample.require_data()
    return pairs


def model_index(fits: Iterable[Fit]) -> pd.Index:
    return pd.Index([fit.name for fit in fits], name="model", tupleize_cols=False)


def _traits(fit: Fit | Setup) -> dict[str, str]:
    """Return the choices that made a fit, each as its name would show it."""
    sample, restriction = fit.sample, None
    options = {**keywords_of(fit), "family": sample.family_name}
    if isinstance(fit, Fit):
        options["estimator"], restriction = fit.estimator.name, fit.restriction
    else:
        options = {key: msg.label(v) if isinstance(v, float) else v for key, v in options.items()}
    traits = {"formula": sample.source.formula or "arrays"}
    traits |= {key: f"{key}={v}" for key, v in options.items() if isinstance(v, str | int)}
    return traits | ({"constraints": msg.listing(restriction.names, 2)} if restriction else {})


def _names(fits: list[Fit | Setup]) -> list[str]:
    """Name fits by their class, then by what tells apart those of one class."""
    classes = [fit.spec.name if isinstance(fit, Fit) else fit.name for fit in fits]
    traits = [_traits(fit) for fit in fits]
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
