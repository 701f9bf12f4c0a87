"""Saving a fit as its data, its public options and its estimate, and building it again."""

import re
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from mortglm import _messages as say
from mortglm._typing import Array
from mortglm.core import archive, formulas
from mortglm.core.archive import File
from mortglm.core.constraints import Constraints
from mortglm.core.covariance import CovarianceOptions
from mortglm.core.encoding import Encoder, Unsavable, decode
from mortglm.core.estimate import Estimate
from mortglm.core.outcome import Outcome
from mortglm.core.rows import Source

if TYPE_CHECKING:
    from mortglm.core.model import MortalityModel
    from mortglm.core.results import ResultsWrapper


class Storage(Estimate):
    """Saving a fit."""

    def save(self, fname: File, remove_data: bool = False) -> None:
        """Write the fit to a file that `mortglm.load` opens, in this release and later ones.

        The file holds the columns that the model uses, its formula and options, and the
        estimate; it holds no pickle. A path is replaced whole or not at all.

        Parameters
        ----------
        fname : str, path or binary file
            Where to write. The suffix ``.mortglm`` is customary.
        remove_data : bool
            Statsmodels' argument. True is refused: a fit is rebuilt from its rows.
        """
        if remove_data or not self.model._has_data:
            raise ValueError(
                "A saved fit is rebuilt from its rows, so it cannot be saved without them. Call "
                "save() before remove_data(), or pickle the fit after it; a pickle opens only "
                "under the same versions of the libraries."
            )
        encode = Encoder()
        content = archive.pack(_describe(self, encode), encode.arrays)
        # Find out now, and not when the fit is gone, if the file would not open.
        _restore(content, "The fit cannot be saved: its copy", type(self.model))
        archive.write(fname, content)

    @classmethod
    def load(cls, fname: File) -> Any:
        """Open a saved fit, unwrapped as in statsmodels. Prefer `mortglm.load`."""
        return load(fname)._results


def load(path: File, *, model_class: "type[MortalityModel] | None" = None) -> "ResultsWrapper":
    """Open a fit that ``results.save`` wrote.

    Nothing is refitted, and the fit's warnings are not repeated. Loading evaluates the stored
    formulas, which are Python code: open only files that you trust.

    Parameters
    ----------
    path : str, path or binary file
        The saved fit.
    model_class : type, optional
        Needed only for a fit of your own subclass: pass that class.

    Returns
    -------
    results
        They summarise, test, predict and forecast as the saved ones did.

    Raises
    ------
    ValueError
        If the file is damaged, of another kind or in a newer format, or if the rebuilt model
        does not give the saved likelihood.
    """
    from mortglm.core.results import ResultsWrapper

    return ResultsWrapper(_restore(*archive.read(path), model_class))


def _describe(results: Estimate, encode: Encoder) -> dict[str, Any]:
    model, rows, covariance = results.model, results.model._rows, results._covariance
    names, outcome, options = model.exog_names, results._outcome, model._options

    def each(values: Mapping[str, Any], subject: str, remedy: str) -> dict[str, Any]:
        stored = {}
        for name, value in values.items():
            try:
                stored[name] = encode(value)
            except Unsavable as error:
                raise ValueError(
                    f"The fit cannot be saved: {subject.format(repr(name))} {error}, which a file "
                    f"cannot hold. {remedy}"
                ) from None
        return stored

    restriction = results._restriction or Constraints.none(len(names))
    return {
        "written_by": f"mortglm {sys.modules['mortglm'].__version__}",
        "model": type(model).__name__,
        "user_class": type(model) not in _public_classes().values(),
        "formula": rows.formula,
        "endog": rows.response,
        "exog": rows.exog_names,
        "options": each(options, "the option {} is", "Pass it as numbers, text or a Series."),
        "variables": each(
            _variables(model, options),
            "the formula uses {},",
            "Compute that term as a column of the data, or write it out with NumPy, and fit again.",
        ),
        "params": dict(zip(names, encode(outcome.params.tolist()), strict=True)),
        "constraints": [
            {"name": name, "terms": {names[i]: row[i] for i in np.flatnonzero(row)}, "value": value}
            for name, row, value in zip(
                restriction.names, restriction.matrix, restriction.values, strict=True
            )
        ],
        "fit": {
            "method": outcome.method,
            "iterations": outcome.iterations,
            "failure": outcome.failure,
            "scale": covariance.scale,
            "cov_type": covariance.cov_type,
            "groups": encode(covariance.groups),
            "use_correction": covariance.use_correction,
            "use_t": encode(covariance.use_t),
        },
        "check": {name: encode(getattr(results, name)) for name in ("nobs", "llf", "deviance")},
        **each({"data": rows.given}, "a value in its {} is", "Use numbers, text or dates."),
    }


def _variables(model: "MortalityModel", options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the formulas' objects, less those of the left side, whose values are stored."""
    rows = model._rows
    if rows.formula is None:
        return dict(rows.namespace)
    texts = [value for value in options.values() if isinstance(value, str | dict)]
    words = set(re.findall(r"\w+", f"{formulas.split(rows.formula)[1]} {texts}"))
    left_only = set(re.findall(r"\w+", rows.response)) - words
    return {name: value for name, value in rows.namespace.items() if name not in left_only}


def _restore(content: bytes, name: str, model_class: "type[MortalityModel] | None") -> Any:
    """Build the unwrapped results from a file's bytes; `name` is what errors call the file."""
    document, arrays = archive.unpack(content, name)
    try:
        saved = _decoded(document, arrays)
    except (KeyError, TypeError, ValueError, AttributeError, ImportError) as error:
        raise archive.damaged(name, repr(error)) from error
    model_class = _find_class(saved, name, model_class)
    try:
        with say.held_back():
            results = _build(saved, model_class)
        _require_saved_likelihood(results, saved["check"])
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{name} does not give back the {saved['model']} fit. {error}") from error
    return results


def _decoded(document: dict[str, Any], arrays: Mapping[str, Array]) -> dict[str, Any]:
    plain = "model", "user_class", "formula", "endog", "exog", "constraints"
    saved = {key: document[key] for key in plain} | {"data": decode(document["data"], arrays)}
    for key in ("options", "variables", "params", "fit", "check"):
        saved[key] = {name: decode(value, arrays) for name, value in document[key].items()}
    return saved


def _build(saved: dict[str, Any], model_class: "type[MortalityModel]") -> Any:
    source = Source(
        saved["data"], saved["endog"], saved["formula"], saved["exog"], saved["variables"]
    )
    model, fit = model_class._from_source(source, saved["options"]), saved["fit"]
    names = [_portable(name) for name in model.exog_names]
    if differing := set(names) ^ set(map(_portable, saved["params"])):
        raise ValueError(f"The parameters differ in {say.listing(sorted(differing))}.")

    def in_order(values: Mapping[str, float]) -> Array:
        by_name = {_portable(name): value for name, value in values.items()}
        return np.array([by_name.get(name, 0.0) for name in names], dtype=float)

    restriction = None
    if equations := saved["constraints"]:
        restriction = Constraints(
            np.array([in_order(equation["terms"]) for equation in equations]),
            np.array([equation["value"] for equation in equations], dtype=float),
            tuple(equation["name"] for equation in equations),
        )
    clusters = {key: fit[key] for key in ("groups", "use_correction") if fit["groups"] is not None}
    covariance = CovarianceOptions.read(
        model._rows, fit["scale"], fit["cov_type"], clusters, fit["use_t"]
    )
    outcome = Outcome(in_order(saved["params"]), fit["method"], fit["iterations"], fit["failure"])
    return model._results_class(model, outcome, restriction, covariance)


def _require_saved_likelihood(results: Estimate, saved: Mapping[str, float]) -> None:
    # When least squares fits exactly, its likelihood measures nothing but rounding.
    exact = max(results.deviance, saved["deviance"]) < 1e-18 * results.nobs
    same = np.isclose(results.llf, saved["llf"], rtol=1e-9, atol=1e-6, equal_nan=True)
    if results.nobs != saved["nobs"] or not (same or exact):
        raise ValueError(
            f"The log-likelihood is {results.llf:.6f} on {results.nobs} rows, and was "
            f"{saved['llf']:.6f} on {saved['nobs']}. The data, an option or the model's class has "
            "changed since the fit, or the formula draws random numbers. Fit again."
        )


def _find_class(
    saved: Mapping[str, Any], name: str, given: "type[MortalityModel] | None"
) -> "type[MortalityModel]":
    wanted, public = saved["model"], _public_classes()
    if given is not None:
        if not hasattr(given, "_results_class") or getattr(given, "__name__", None) != wanted:
            raise ValueError(f"{name} holds a fit of the class {wanted}, not of {given!r}.")
        return given
    if saved["user_class"]:
        raise ValueError(
            f"{name} holds a fit of {wanted}, a class that is not part of mortglm. Define or "
            f"import it, and call mg.load(path, model_class={wanted})."
        )
    if wanted not in public:
        raise ValueError(
            f"{name} holds a fit of {wanted}, a model that this release of mortglm does not have. "
            "Upgrade mortglm to open it."
        )
    return public[wanted]


def _public_classes() -> "dict[str, type[MortalityModel]]":
    """Return the models that the package exports, whichever module they live in."""
    return {
        name: value
        for name, value in vars(sys.modules["mortglm"]).items()
        if isinstance(value, type) and hasattr(value, "_results_class")
    }


def _portable(name: str) -> str:
    """Write a level as NumPy 1 does: 3 and True for np.int64(3) and np.True_."""
    return re.sub(r"np\.(?:u?int\d+|float\d+)\(([^()]*)\)|np\.(True|False)_", r"\1\2", name)
