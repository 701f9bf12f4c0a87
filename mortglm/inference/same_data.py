"""Whether fits are to the same data, by likelihoods that compare, and which row is which."""

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.families import DeathFamily
from mortglm.engine.least_squares import GeneralizedLeastSquares, LeastSquares
from mortglm.fitting.fit import Fit


def require_comparable(first: Fit, second: Fit) -> None:
    """Refuse two fits unless their likelihoods are of the same observations, in the same sense."""
    both = f"The likelihoods of {first.name} and {second.name} do not compare"
    if first.sample.row_name != second.sample.row_name:
        raise ValueError(
            f"{both}: one is of individual lives and the other of grouped deaths. Fit both with "
            "from_records, or both to the deaths that mg.split_records counts."
        )
    if first.sample.has_exposure != second.sample.has_exposure:
        raise ValueError(
            f"{both}: one is fitted to deaths and the other to rates alone, which are different "
            "data. Fit both to the deaths, with exposure=."
        )
    if first.sample.deaths.counts_lives != second.sample.deaths.counts_lives:
        raise ValueError(
            f"{both}: family={first.sample.family_name!r} and family={second.sample.family_name!r} "
            "take the exposure in different senses, person-years and the number alive. Use one "
            "family."
        )
    if first.sample.has_exposure:
        match_rows(first, second, fitted=False)
        if "age" in first.sample.running and not _close(
            *(np.sort(f.sample.numbers("age")) for f in (first, second))
        ):
            raise ValueError(f"{both}: their lives enter at different ages.")
    else:
        match_least_squares(first, second)


def warn_if_unconverged(fits: list[Fit], consequence: str) -> None:
    if names := [fit.name for fit in fits if not fit.converged]:
        msg.warn(f"{msg.listing(names)} did not converge, so {consequence}.", ConvergenceWarning)


def match_least_squares(first: Fit, second: Fit) -> Array:
    """Match the rows of two least-squares fits, which must have minimised the same criterion."""
    one, other = first.likelihood.family, second.likelihood.family
    both = f"The likelihoods of {first.name} and {second.name} do not compare"
    if not (isinstance(one, LeastSquares) and isinstance(other, LeastSquares)):
        raise ValueError(
            f"{first.name} has estimator={first.estimator.name!r} and {second.name} has "
            f"estimator={second.estimator.name!r}, and a test needs two maxima of one likelihood. "
            'Fit both with estimator="mle", or rank them by AIC with mg.compare.'
        )
    if one.transform.label != other.transform.label:
        raise ValueError(
            f"{both}: least squares measures errors in the {one.transform.label} for one and the "
            f"{other.transform.label} for the other. Give both the same transform=, or fit the "
            "deaths by maximum likelihood, with exposure=."
        )
    order = match_rows(first, second, fitted=True)
    same = type(one) is type(other) and one.known_variance == other.known_variance
    same = same and _close(one.weights[order], other.weights)
    if isinstance(one, GeneralizedLeastSquares) and isinstance(other, GeneralizedLeastSquares):
        gap = np.abs(one.precision[np.ix_(order, order)] - other.precision).max()
        same = same and gap <= 1e-8 * np.abs(other.precision).max()
    if not (same and np.allclose(one.response[order], other.response)):
        raise ValueError(
            f"{both}: their least squares weight or scale the rows differently. Give both the "
            "same estimator=, sigma= and width=."
        )
    return order


def match_rows(first: Fit, second: Fit, *, fitted: bool) -> Array:
    """Return the positions in `first` of the rows of `second`; refuse different data.

    The rows are those `fitted`, or else all the informative ones.
    """
    samples = (fit.sample if fitted else fit.sample.informative for fit in (first, second))
    (frame, deaths), (other_frame, other_deaths) = ((rows.frame, rows.deaths) for rows in samples)
    different = f"{first.name} and {second.name} are fitted to different data"
    if len(frame) != len(other_frame):
        notes = dict.fromkeys(first.sample.notes + second.sample.notes)
        raise ValueError(
            f"{different}: {len(frame)} rows and {len(other_frame)}. Fit both to the same rows."
            + "".join(f" {note}" for note in notes)
        )
    ours, theirs = _observations(deaths), _observations(other_deaths)
    if _close(ours, theirs) and len(np.unique(ours[0] + 1j * ours[1])) == len(frame):
        return np.arange(len(frame))  # in the same order, and no two rows could be swapped

    ties, other_ties = _tie_breakers(frame, other_frame)
    order = np.empty(len(frame), dtype=int)
    order[np.lexsort([*other_ties, *_rounded(theirs)])] = np.lexsort([*ties, *_rounded(ours)])
    if _close(ours[:, order], theirs):
        return order
    parts = ["deaths" if first.sample.has_exposure else "rates", "exposures", "weights"]
    pairs = zip(parts, np.sort(ours), np.sort(theirs), strict=True)
    differing = [part for part, one, other in pairs if not _close(one, other)] or ["rows"]
    raise ValueError(
        f"{different}: their {' and '.join(differing)} differ. Fit both to the same rows, with "
        "the same exposure= and weights=."
    )


def _observations(deaths: DeathFamily) -> Array:
    return np.array([deaths.response, deaths.exposure, deaths.weights])


def _rounded(observations: Array) -> Array:
    """Return sorting keys, the deaths foremost, in which rounding error breaks no tie."""
    return observations[::-1].astype(np.float32)


def _close(first: Array, second: Array) -> bool:
    return bool((np.abs(first - second) <= 1e-10 * np.abs(second)).all())


def _tie_breakers(first: pd.DataFrame, second: pd.DataFrame) -> tuple[list[Array], list[Array]]:
    """Return keys for rows of equal deaths and exposure: the labels, and above them the columns."""
    shared = first.columns.intersection(second.columns)
    pairs = [(first.index, second.index), *((first[name], second[name]) for name in shared)]
    ours, theirs = [], []
    for pair in pairs:
        one, other = np.split(pd.factorize(np.concatenate([v.to_numpy() for v in pair]))[0], 2)
        if np.array_equal(np.sort(one), np.sort(other)):  # otherwise it was recoded
            ours.append(one)
            theirs.append(other)
    return ours, theirs
