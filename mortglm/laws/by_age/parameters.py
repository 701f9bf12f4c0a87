"""The parameters of a law of age: their scales, bounds and meanings."""

import inspect
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm.fitting.fit import Fit
from mortglm.samples.populations import Populations


class LawParameter(NamedTuple):
    """One argument of a hazard, with its bounds. The solver works with a `logged` one's log."""

    name: str
    logged: bool
    lower: float
    upper: float

    @property
    def label(self) -> str:
        """What ``params`` calls it."""
        return f"log_{self.name}" if self.logged else self.name

    @property
    def limits(self) -> tuple[float, float]:
        return self.to_fitted(self.lower), self.to_fitted(self.upper)

    def to_fitted(self, value: Any) -> Any:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(value, 0)) if self.logged else value

    def to_own(self, value: Any) -> Any:
        return np.exp(value) if self.logged else value

    def __str__(self) -> str:
        lower, upper = np.isfinite(self.limits)
        return (
            f"{self.lower:.4g} <= " * bool(lower)
            + self.name
            + f" <= {self.upper:.4g}" * bool(upper)
        )


def read_letters(law: Any, bounds: Mapping[str, Any] | None) -> tuple[LawParameter, ...]:
    """Return a law's parameters, with the user's `bounds` in the place of its own."""
    names = law.parameters
    if isinstance(names, str) or not names or len(set(names)) < len(names):
        raise TypeError(f'{law.__name__}.parameters must be distinct names, such as ("a", "b").')
    if isinstance(law.positive, str):
        raise TypeError(f'{law.__name__}.positive must be a tuple of names, such as ("a",).')
    _require_arguments(law)
    if not isinstance(bounds, Mapping | None):
        raise TypeError('bounds= takes a pair for each name, as in {"E": (15, 30)}.')
    pairs = {**law.bounds, **(bounds or {})}
    for name in (*pairs, *law.positive, *(n for own in law.components.values() for n in own)):
        if name not in names:
            hint = msg.suggestion(str(name), names)
            raise ValueError(f"{law.__name__} has no parameter {name!r}. {hint}")
    return tuple(_letter(n, n in law.positive, pairs.get(n, (None, None))) for n in names)


def _require_arguments(law: Any) -> None:
    """Refuse a hazard that does not take the age and then the parameters, in their order."""
    signature, names = inspect.signature(law.hazard), list(law.parameters)
    own = list(signature.parameters)
    fits = all(a == b or a not in names for a, b in zip(own, ["age", *names], strict=False))
    try:
        signature.bind("age", *names)
    except TypeError:
        fits = False
    if not fits:
        raise TypeError(
            f"{law.__name__}.hazard takes ({', '.join(own)}), but must be a static method that "
            f"takes (age, {', '.join(names)}), in that order."
        )


def _letter(name: str, logged: bool, pair: Any) -> LawParameter:
    if np.shape(pair) != (2,) or not all(isinstance(end, Real | None) for end in pair):
        raise ValueError(f"The bounds of {name} must be two numbers, or None for no bound.")
    lower, upper = (
        sign * np.inf if e is None else float(e) for sign, e in zip((-1, 1), pair, strict=True)
    )
    letter = LawParameter(name, logged, lower, upper)
    if not letter.limits[0] < letter.limits[1]:
        raise ValueError(
            f"The bounds {tuple(pair)} leave {name} no room{', as it is positive' * logged}. To "
            f'fix its value, use fit_constrained("{letter.label} = ...").'
        )
    return letter


def letters_of(
    fit: Fit, letters: tuple[LawParameter, ...], populations: Populations
) -> pd.DataFrame:
    """Return each population's parameters, with delta-method standard errors."""
    ages = np.nanquantile(fit.sample.numbers("age"), [0, 0.5, 1], method="nearest")
    frame = populations.frame(ages, widths=np.zeros(len(ages)))
    predictor: Any = fit.structure.predictor_on(frame, np.zeros(len(frame)))
    designs = [predictor.design[:, 0], *(shape.design for shape in predictor.shapes.values())]
    loadings: Any = np.zeros((len(frame), len(designs), len(fit.params)))
    for number, (design, where) in enumerate(zip(designs, predictor.slices, strict=True)):
        loadings[:, number, where] = design
    loadings = loadings.reshape(len(populations), len(ages), *loadings.shape[1:])
    if not np.allclose(loadings, loadings[:, :1]):
        raise ValueError("A formula changes the law's parameters with age; see params.")

    shown = [*letters, LawParameter("multiplier", True, 0, np.inf)][
        : len(letters) + bool(predictor.coefficient_names)
    ]
    tables = []
    for rows in np.roll(loadings[:, 0], -1, axis=1)[:, : len(shown)]:
        values = np.array([own.to_own(x) for own, x in zip(shown, rows @ fit.working, strict=True)])
        sd = np.sqrt(fit.covariance.along(rows))
        if len(fit.active_set.bounds):
            sd[fit.active_set.bounds.spans(rows) & rows.any(axis=1)] = np.nan
        se = sd * np.where([letter.logged for letter in shown], values, 1)
        tables.append(pd.DataFrame({"estimate": values, "se": se}, [own.name for own in shown]))
    return populations_table(tables, populations)


def populations_table(tables: list[pd.DataFrame], populations: Populations) -> pd.DataFrame:
    if (labels := populations.labels) is None:
        return tables[0]
    return pd.concat(tables, keys=list(labels), names=[*labels.names, None])


def read_values(params: Any, letters: tuple[LawParameter, ...]) -> list[float]:
    """Return the hazard's arguments, from a fit's ``params`` or its ``law_params()``."""
    names, labels = [own.name for own in letters], [own.label for own in letters]
    if isinstance(params, pd.DataFrame) and "estimate" in params:
        params = params["estimate"]
    if isinstance(params, Mapping | pd.Series):
        given = {k: v for k, v in params.items() if k != "dispersion" or k in names}
        if given.keys() == set(names):
            params = [given[name] for name in names]
        elif given.keys() == set(labels):
            params = [own.to_own(given[own.label]) for own in letters]
        else:
            raise ValueError(
                f"params must name {msg.listing(names, 12)}; it names {msg.listing(given, 12)}."
            )
    values = np.array(params, dtype=float)
    if values.shape != (len(names),) or not np.isfinite(values).all():
        raise ValueError(
            f"params must hold one finite number for each of {msg.listing(names, 12)}."
        )
    if negative := [
        own.name for own, x in zip(letters, values, strict=True) if own.logged and x < 0
    ]:
        raise ValueError(f"{msg.listing(negative)} cannot be negative.")
    return values.tolist()
