"""Checks that two fits have the same data and comparable likelihoods, and matching of rows."""

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.families import DeathFamily
from mortglm.engine.least_squares import GeneralizedLeastSquares, LeastSquares
from mortglm.fitting.fit import Fit

_DATA_TOLERANCE = 1e-10  # relative to each value
_PRECISION_TOLERANCE = 1e-8  # relative to the largest entry of a precision matrix


def require_comparable(first: Fit, second: Fit) -> None:
    """Refuse two fits unless their likelihoods are of the same observations, in the same sense."""
    problem = _do_not_compare(first, second)
    if first.sample.row_name != second.sample.row_name:
        raise ValueError(
            f"{problem}: one is of individual lives and the other of grouped deaths. Fit both with "
            "from_records, or both to the deaths that mg.split_records counts."
        )
    if first.sample.has_exposure != second.sample.has_exposure:
        raise ValueError(
            f"{problem}: one is fitted to deaths and the other to rates alone, which are different "
            "data. Fit both to the deaths, with exposure=."
        )
    if first.sample.deaths.counts_lives != second.sample.deaths.counts_lives:
        raise ValueError(
            f"{problem}: family={first.sample.family_name!r} and "
            f"family={second.sample.family_name!r} take the exposure in different senses, "
            "person-years and the number alive. Use one family."
        )

    # Matching the rows raises an error if the data differ.
    if not first.sample.has_exposure:
        match_least_squares(first, second)
        return
    match_rows(first, second, fitted_only=False)
    if "age" in first.sample.time_varying_columns:
        first_ages = np.sort(first.sample.numbers("age"))
        second_ages = np.sort(second.sample.numbers("age"))
        if not _are_close(first_ages, second_ages):
            raise ValueError(f"{problem}: their lives enter at different ages.")


def warn_if_unconverged(fits: list[Fit], consequence: str) -> None:
    """Warn of the fits that did not converge. `consequence` completes the sentence."""
    names = [fit.name for fit in fits if not fit.converged]
    if names:
        msg.warn(f"{msg.listing(names)} did not converge, so {consequence}.", ConvergenceWarning)


def match_least_squares(first: Fit, second: Fit) -> Array:
    """Do as `match_rows` does, for two fits that must have minimised the same sum of squares."""
    first_family = first.likelihood.family
    second_family = second.likelihood.family
    if not (isinstance(first_family, LeastSquares) and isinstance(second_family, LeastSquares)):
        raise ValueError(
            f"{first.name} has estimator={first.estimator.name!r} and {second.name} has "
            f"estimator={second.estimator.name!r}, and a test needs two maxima of one likelihood. "
            'Fit both with estimator="mle", or rank them by AIC with mg.compare.'
        )

    problem = _do_not_compare(first, second)
    if first_family.transform.label != second_family.transform.label:
        raise ValueError(
            f"{problem}: least squares measures errors in the {first_family.transform.label} for "
            f"one and the {second_family.transform.label} for the other. Give both the same "
            "transform=, or fit the deaths by maximum likelihood, with exposure=."
        )

    row_order = match_rows(first, second, fitted_only=True)
    if not _is_same_sum_of_squares(first_family, second_family, row_order):
        raise ValueError(
            f"{problem}: their least squares weight or scale the rows differently. Give both the "
            "same estimator=, sigma= and width=."
        )
    return row_order


def match_rows(first: Fit, second: Fit, *, fitted_only: bool) -> Array:
    """Return the positions in `first` of the rows of `second`. Refuse different data.

    Unless `fitted_only`, the informative rows that least squares left out count too.
    """
    first_sample = first.sample if fitted_only else first.sample.before_estimator
    second_sample = second.sample if fitted_only else second.sample.before_estimator
    problem = f"{first.name} and {second.name} are fitted to different data"
    n_rows = len(first_sample.frame)
    if n_rows != len(second_sample.frame):
        counts = f"{problem}: {n_rows} rows and {len(second_sample.frame)}."
        notes = dict.fromkeys(first.sample.notes + second.sample.notes)
        raise ValueError(" ".join([counts, "Fit both to the same rows.", *notes]))

    first_data = _observations(first_sample.deaths)
    second_data = _observations(second_sample.deaths)
    if _are_close(first_data, second_data) and not _has_ties(first_data):
        return np.arange(n_rows)

    # Sort both alike. The last key of `lexsort` counts most.
    first_keys, second_keys = _tie_breakers(first_sample.frame, second_sample.frame)
    first_sorted = np.lexsort([*first_keys, *_sorting_keys(first_data)])
    second_sorted = np.lexsort([*second_keys, *_sorting_keys(second_data)])
    row_order = np.empty(n_rows, dtype=int)
    row_order[second_sorted] = first_sorted
    if _are_close(first_data[:, row_order], second_data):
        return row_order

    names = ["deaths" if first.sample.has_exposure else "rates", "exposures", "weights"]
    differing = [
        name
        for name, first_values, second_values in zip(names, first_data, second_data, strict=True)
        if not _are_close(np.sort(first_values), np.sort(second_values))
    ]
    raise ValueError(
        f"{problem}: their {' and '.join(differing or ['rows'])} differ. Fit both to the same "
        "rows, with the same exposure= and weights=."
    )


def _do_not_compare(first: Fit, second: Fit) -> str:
    return f"The likelihoods of {first.name} and {second.name} do not compare"


def _is_same_sum_of_squares(first: LeastSquares, second: LeastSquares, row_order: Array) -> bool:
    if type(first) is not type(second) or first.known_variance != second.known_variance:
        return False
    if not _are_close(first.weights[row_order], second.weights):
        return False
    if isinstance(first, GeneralizedLeastSquares) and isinstance(second, GeneralizedLeastSquares):
        difference = np.abs(first.precision[np.ix_(row_order, row_order)] - second.precision)
        if not difference.max() <= _PRECISION_TOLERANCE * np.abs(second.precision).max():
            return False
    return np.allclose(first.response[row_order], second.response)


def _observations(deaths: DeathFamily) -> Array:
    """Return the deaths, exposures and weights, in an array of shape (3, n_rows)."""
    return np.array([deaths.response, deaths.exposure, deaths.weights])


def _has_ties(observations: Array) -> bool:
    """Return whether two rows have equal deaths and exposure, and so could have been swapped."""
    deaths, exposure, _ = observations
    pairs = deaths + 1j * exposure  # a fast way to find distinct pairs
    return len(np.unique(pairs)) < len(pairs)


def _sorting_keys(observations: Array) -> Array:
    """Return keys for `lexsort`, the deaths last. In single precision, rounding breaks no tie."""
    return observations[::-1].astype(np.float32)


def _tie_breakers(first: pd.DataFrame, second: pd.DataFrame) -> tuple[list[Array], list[Array]]:
    """Return each frame's keys for `lexsort`: codes of its index, then of the shared columns."""
    pairs = [(first.index, second.index)]
    pairs += [(first[name], second[name]) for name in first.columns.intersection(second.columns)]

    first_keys = []
    second_keys = []
    for first_values, second_values in pairs:
        codes, _ = pd.factorize(np.concatenate([first_values.to_numpy(), second_values.to_numpy()]))
        first_codes, second_codes = np.split(codes, 2)
        if np.array_equal(np.sort(first_codes), np.sort(second_codes)):  # or else it was recoded
            first_keys.append(first_codes)
            second_keys.append(second_codes)
    return first_keys, second_keys


def _are_close(first: Array, second: Array) -> bool:
    return bool((np.abs(first - second) <= _DATA_TOLERANCE * np.abs(second)).all())
