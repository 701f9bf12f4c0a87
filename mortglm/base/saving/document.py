"""Saving a fit as its data, its public options and its estimate, and building it again."""

import re
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.base.access import (
    Setup,
    fit_or_setup,
    is_model_class,
    keywords_of,
    results_of,
    specification_of,
)
from mortglm.base.saving import archive, migrations
from mortglm.base.saving.archive import File
from mortglm.base.saving.values import Encoder, Unsavable, decode
from mortglm.engine.constraints import Constraints
from mortglm.fitting.covariance import CovarianceOptions
from mortglm.fitting.fit import Estimate, Fit
from mortglm.samples import formulas
from mortglm.samples.corrections import Correction
from mortglm.samples.source import Source


def save(fit: Fit | Setup, model_class: type, path: File) -> None:
    """Write a fit of this class to a file."""
    if not len(fit.sample):
        raise ValueError(
            "A saved fit is rebuilt from its rows, so it cannot be saved without them. Call "
            "save() before remove_data(), or pickle the fit after it; a pickle opens only "
            "under the same versions of the libraries."
        )
    encode = Encoder()
    content = archive.pack(_describe(fit, model_class, encode), encode.arrays)
    # Find out now, and not when the fit is gone, if the file would not open.
    _restore(content, "The fit cannot be saved: its copy", model_class)
    archive.write(path, content)


def load(path: File, model_class: type | None) -> Any:
    """Return the unwrapped results in a file."""
    content, name = archive.read(path)
    results = _restore(content, name, model_class)
    missing = fit_or_setup(results).sample.source.missing_corrections
    migrations.warn_of_missing_corrections(missing, name)
    return results


# Writing.


def _describe(fit: Fit | Setup, model_class: type, encode: Encoder) -> dict[str, Any]:
    """Return the JSON document of a fit."""
    source = fit.sample.source
    options = keywords_of(fit)

    def encode_each(values: Mapping[str, Any], subject: str, remedy: str) -> dict[str, Any]:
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

    document = {
        "written_by": f"mortglm {sys.modules['mortglm'].__version__}",
        "model": model_class.__name__,
        "user_class": model_class not in _public_classes().values(),
        "formula": source.formula,
        "endog": source.response,
        "exog": source.exog_names,
        "missing_corrections": sorted(correction.name for correction in source.missing_corrections),
    }
    document["options"] = encode_each(
        options, "the option {} is", "Pass it as numbers, text or a Series."
    )
    document["variables"] = encode_each(
        _formula_objects(source, options),
        "the formula uses {},",
        "Compute that term as a column of the data, or write it out with NumPy, and fit again.",
    )
    if isinstance(fit, Setup):
        # Older releases read the empty parts before they find that they lack the model.
        document |= {"params": {}, "constraints": [], "fit": {}}
        document["check"] = {name: encode(value) for name, value in fit.check_values.items()}
    else:
        document |= _describe_estimate(fit, encode)
    document |= encode_each(
        {"data": source.frame}, "a value in its {} is", "Use numbers, text or dates."
    )
    return document


def _describe_estimate(fit: Fit, encode: Encoder) -> dict[str, Any]:
    settings = {
        "method": fit.estimate.method,
        "iterations": fit.estimate.iterations,
        "failure": fit.estimate.failure,
        "scale": fit.options.scale,
        "cov_type": fit.options.cov_type,
        "groups": encode(fit.options.groups),
        "use_correction": fit.options.use_correction,
        "use_t": encode(fit.options.use_t),
    }
    if fit.spec.penalty is not None:
        settings["penalties"] = encode(fit.spec.penalty.weights.tolist())
        settings["select"] = fit.estimate.select
    if fit.estimate.design_effects is not None:
        settings["design_effects"] = encode(fit.estimate.design_effects.tolist())

    statistics = fit.statistics
    check = {"nobs": statistics.nobs, "llf": statistics.llf, "deviance": statistics.deviance}
    return {
        "params": dict(zip(fit.names, encode(fit.params.tolist()), strict=True)),
        "constraints": _describe_restriction(fit.restriction, fit.names),
        "fit": settings,
        "check": {name: encode(np.asarray(value).item()) for name, value in check.items()},
    }


def _describe_restriction(restriction: Constraints | None, names: list[str]) -> list[dict]:
    if restriction is None:
        return []
    equations = []
    rows = zip(restriction.names, restriction.matrix, restriction.values, strict=True)
    for name, row, value in rows:
        terms = {names[column]: row[column] for column in np.flatnonzero(row)}
        equations.append({"name": name, "terms": terms, "value": value})
    return equations


def _formula_objects(source: Source, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the formulas' objects, less those of the left side, whose values are stored."""
    if source.formula is None:
        return dict(source.environment)
    right_side = formulas.split(source.formula)[1]
    other_formulas = [value for value in options.values() if isinstance(value, str | dict)]
    used_on_right = set(re.findall(r"\w+", f"{right_side} {other_formulas}"))
    left_only = set(re.findall(r"\w+", source.response)) - used_on_right
    return {name: value for name, value in source.environment.items() if name not in left_only}


# Reading.


def _restore(content: bytes, name: str, model_class: type | None) -> Any:
    """Build the unwrapped results from a file's bytes; `name` is what errors call the file."""
    document, arrays = archive.unpack(content, name)
    try:
        saved = _decode_document(document, arrays)
        candidates = migrations.possible_missing_corrections(saved)
    except (KeyError, TypeError, ValueError, AttributeError, ImportError) as error:
        raise archive.damaged(name, repr(error)) from error

    model_class = _find_class(saved, name, model_class)
    errors = []
    for missing_corrections in candidates:
        try:
            return _rebuild(saved, model_class, missing_corrections)
        except (KeyError, TypeError, ValueError) as error:
            errors.append(error)
    cause = errors[0]
    raise ValueError(f"{name} does not give back the {saved['model']} fit. {cause}") from cause


def _rebuild(
    saved: dict[str, Any], model_class: type, missing_corrections: frozenset[Correction]
) -> Any:
    """Build the model and its results, and check them against the saved numbers."""
    source = Source(
        frame=saved["data"],
        response=saved["endog"],
        formula=saved["formula"],
        exog_names=saved["exog"],
        environment=saved["variables"],
        missing_corrections=missing_corrections,
    )
    with msg.collect_warnings():  # the user had them at the fit
        model = model_class(source, **saved["options"])
        results = _results_with_estimate(model, saved) if saved["fit"] else model.fit()
    fit = fit_or_setup(results)
    if isinstance(fit, Setup):
        _require_saved_numbers(fit.check_values, saved["check"])
    else:
        _require_saved_likelihood(results, saved["check"])
    return results


def _decode_document(document: dict[str, Any], arrays: Mapping[str, Array]) -> dict[str, Any]:
    saved = {}
    for key in ("version", "model", "user_class", "formula", "endog", "exog", "constraints"):
        saved[key] = document[key]
    if saved["version"] > 1:
        saved["missing_corrections"] = document["missing_corrections"]
    saved["data"] = decode(document["data"], arrays)
    for key in ("options", "variables", "params", "fit", "check"):
        saved[key] = {name: decode(value, arrays) for name, value in document[key].items()}
    return saved


def _results_with_estimate(model: Any, saved: dict[str, Any]) -> Any:
    """Return the model's results at the saved estimate, without fitting."""
    spec = specification_of(model)
    settings = saved["fit"]
    names = [_portable_name(name) for name in spec.names]
    differing = set(names) ^ {_portable_name(name) for name in saved["params"]}
    if differing:
        raise ValueError(f"The parameters differ in {msg.listing(sorted(differing))}.")

    restriction = _read_restriction(saved["constraints"], names)
    cov_kwds = {}
    if settings["groups"] is not None:
        cov_kwds = {"groups": settings["groups"], "use_correction": settings["use_correction"]}
    covariance = CovarianceOptions.read(
        spec.sample, settings["scale"], settings["cov_type"], cov_kwds, settings["use_t"]
    )
    design_effects = None
    if spec.penalty is not None:
        weights = np.array(settings["penalties"], dtype=float)
        if weights.shape != spec.penalty.weights.shape or not (weights >= 0).all():
            raise ValueError("Its penalties are not those of its smooth terms.")
        spec = spec.with_penalty(spec.penalty.with_weights(weights))
        if "design_effects" in settings:
            design_effects = np.array(settings["design_effects"], float).reshape(weights.shape)

    estimate = Estimate(
        params=_as_vector(saved["params"], names),
        method=settings["method"],
        iterations=settings["iterations"],
        failure=settings["failure"],
        select=settings.get("select"),
        design_effects=design_effects,
    )
    return results_of(model, Fit(spec, estimate, restriction, covariance))


def _read_restriction(equations: list[dict], names: list[str]) -> Constraints | None:
    if not equations:
        return None
    return Constraints(
        np.array([_as_vector(equation["terms"], names) for equation in equations]),
        np.array([equation["value"] for equation in equations], dtype=float),
        tuple(equation["name"] for equation in equations),
    )


def _as_vector(values: Mapping[str, float], names: list[str]) -> Array:
    """Put values by name in the order of `names`, with 0 for any that is absent."""
    by_name = {_portable_name(name): value for name, value in values.items()}
    return np.array([by_name.get(name, 0.0) for name in names], dtype=float)


def _require_saved_likelihood(results: Any, saved: Mapping[str, float]) -> None:
    # When least squares fits exactly, its likelihood measures nothing but rounding.
    is_exact = max(results.deviance, saved["deviance"]) < 1e-18 * results.nobs
    is_same = np.isclose(results.llf, saved["llf"], rtol=1e-9, atol=1e-6, equal_nan=True)
    if results.nobs != saved["nobs"] or not (is_same or is_exact):
        raise ValueError(
            f"The log-likelihood is {results.llf:.6f} on {results.nobs} rows, and was "
            f"{saved['llf']:.6f} on {saved['nobs']}. The data, an option or the model's class has "
            "changed since the fit, or the formula draws random numbers. Fit again."
        )


def _require_saved_numbers(rebuilt: Mapping[str, float], saved: Mapping[str, float]) -> None:
    for name, value in saved.items():
        if not np.isclose(rebuilt[name], value, rtol=1e-8, atol=1e-10):
            raise ValueError(
                f"Its check {name!r} is {rebuilt[name]:.8g}, and was {value:.8g}. The data, an "
                "option or the model's class has changed since the fit. Fit again."
            )


def _find_class(saved: Mapping[str, Any], name: str, given: type | None) -> type:
    """Return the model's class: the one `given` by the user, or else the package's."""
    wanted = saved["model"]
    if given is not None:
        if not is_model_class(given) or given.__name__ != wanted:
            raise ValueError(f"{name} holds a fit of the class {wanted}, not of {given!r}.")
        return given
    if saved["user_class"]:
        raise ValueError(
            f"{name} holds a fit of {wanted}, a class that is not part of mortglm. Define or "
            f"import it, and call mg.load(path, model_class={wanted})."
        )
    public = _public_classes()
    if wanted not in public:
        raise ValueError(
            f"{name} holds a fit of {wanted}, a model that this release of mortglm does not have. "
            "Upgrade mortglm to open it."
        )
    return public[wanted]


def _public_classes() -> dict[str, type]:
    """Return the models that the package exports, whichever module they live in."""
    return {
        name: value for name, value in vars(sys.modules["mortglm"]).items() if is_model_class(value)
    }


def _portable_name(name: str) -> str:
    """Write a level as NumPy 1 does: 3 and True for np.int64(3) and np.True_."""
    return re.sub(r"np\.(?:u?int\d+|float\d+)\(([^()]*)\)|np\.(True|False)_", r"\1\2", name)
