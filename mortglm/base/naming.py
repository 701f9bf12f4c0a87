"""Reading the fits that a user passes to be compared, and naming them."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, TypeAlias

import pandas as pd

from mortglm import _messages as msg
from mortglm.base.access import Setup, fit_of, fit_or_setup, keywords_of
from mortglm.fitting.fit import Fit

# Some results: a list, or a dict or a Series of them by name.
Results: TypeAlias = list[Any] | Mapping[Any, Any] | pd.Series


def named_fits(arguments: tuple[Any, ...]) -> list[Fit]:
    """Read results that have a likelihood, passed one by one, as a list, or as a dict by name."""
    return [fit_of(results).named(name) for name, results in named_results(arguments)]


def named_results(arguments: tuple[Any, ...]) -> list[tuple[Hashable, Any]]:
    """Pair any results with their names: the keys of a dict, or else names made for them."""
    collection = read_collection(arguments)
    pairs: list[tuple[Hashable, Any]]
    if isinstance(collection, list):
        names = _distinct_names([fit_or_setup(results) for results in collection])
        pairs = list(zip(names, collection, strict=True))
    else:
        pairs = list(collection.items())

    if not pairs:
        raise ValueError("There are no fits. Pass a list of results, or a dict of them by name.")
    for _, results in pairs:
        fit_or_setup(results).sample.require_data()
    return pairs


def read_collection(arguments: tuple[Any, ...]) -> Results:
    """Return results that were passed by name as they are, and any others as a list."""
    collection = arguments[0] if len(arguments) == 1 else arguments
    if isinstance(collection, Mapping | pd.Series):
        return collection
    is_list = isinstance(collection, Iterable) and not isinstance(collection, str | pd.DataFrame)
    return list(collection if is_list else arguments)


def model_index(fits: Iterable[Fit]) -> pd.Index:
    """Return the index of a table that has a row for each fit."""
    return pd.Index([fit.name for fit in fits], name="model", tupleize_cols=False)


def _distinct_names(fits: list[Fit | Setup]) -> list[str]:
    """Name fits by their class, then by the options in which those of one class differ."""
    classes = [fit.spec.name if isinstance(fit, Fit) else fit.name for fit in fits]
    all_options = [_option_labels(fit) for fit in fits]
    options_by_class = defaultdict(list)
    for class_name, options in zip(classes, all_options, strict=True):
        options_by_class[class_name].append(options)

    names = []
    for class_name, options in zip(classes, all_options, strict=True):
        differing = [
            label
            for key, label in options.items()
            if any(other.get(key) != label for other in options_by_class[class_name])
        ]
        names.append(f"{class_name} ({', '.join(differing)})" if differing else class_name)
    return _number_repeats(names)


def _option_labels(fit: Fit | Setup) -> dict[str, str]:
    """Return the options that made a fit, each as its name would show it."""
    options = {**keywords_of(fit), "family": fit.sample.family_name}
    if isinstance(fit, Fit):
        options["estimator"] = fit.estimator.name

    labels = {"formula": fit.sample.source.formula or "arrays"}
    for key, value in options.items():
        if isinstance(value, str | int):
            labels[key] = f"{key}={value}"
        elif isinstance(value, float) and isinstance(fit, Setup):
            labels[key] = f"{key}={msg.label(value)}"
    if isinstance(fit, Fit) and fit.restriction:
        labels["constraints"] = msg.listing(fit.restriction.names, 2)
    return labels


def _number_repeats(names: list[str]) -> list[str]:
    """Add 1, 2, ... to each name that occurs more than once."""
    totals = Counter(names)
    seen: Counter[str] = Counter()
    numbered = []
    for name in names:
        seen[name] += 1
        numbered.append(f"{name} {seen[name]}" if totals[name] > 1 else name)
    return numbered
