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
    basis_of,
    is_model_class,
    keywords_of,
    results_of,
    specification_of,
)
from mortglm.base.saving import archive
from mortglm.base.saving.archive import File
from mortglm.base.saving.values import Encoder, Unsavable, decode
from mortglm.engine.constraints import Constraints
from mortglm.fitting.covariance import CovarianceOptions
from mortglm.fitting.fit import Estimate, Fit
from mortglm.samples import formulas
from mortglm.samples.source import Source


def save(fit: Fit | Setup, model_class: type, path: File) -> None:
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
    return _restore(*archive.read(path), model_class)


def _describe(fit: Fit | Setup, model_class: type, encode: Encoder) -> dict[str, Any]:
    source, options = fit.sample.source, keywords_of(fit)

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

    return {
        "written_by": f"mortglm {sys.modules['mortglm'].__version__}",
        "model": model_class.__name__,
        "user_class": model_class not in _public_classes().values(),
        "formula": source.formula,
        "endog": source.response,
        "exog": source.exog_names,
        "options": each(options, "the option {} is", "Pass it as numbers, text or a Series."),
        "variables": each(
            _variables(source, options),
            "the formula uses {},",
            "Compute that term as a column of the data, or write it out with NumPy, and fit again.",
        ),
        **_describe_estimate(fit, encode),
        **each({"data": source.frame}, "a value in its {} is", "Use numbers, text or dates."),
    }


def _describe_estimate(fit: Fit | Setup, encode: Encoder) -> dict[str, Any]:
    if isinstance(fit, Setup):
        # Older releases read the empty parts before they find that they lack the model.
        check = {name: encode(value) for name, value in fit.check.items()}
        return {"params": {}, "constraints": [], "fit": {}, "check": check}
    names, estimate, statistics, covariance = fit.names, fit.estimate, fit.statistics, fit.options
    check = {"nobs": statistics.nobs, "llf": statistics.llf, "deviance": statistics.deviance}
    restriction, smoothing = fit.restriction or Constraints.none(len(names)), {}
    if (penalty := fit.spec.penalty) is not None:
        smoothing = {"penalties": encode(penalty.weights.tolist()), "select": estimate.select}
    return {
        "params": dict(zip(names, encode(estimate.params.tolist()), strict=True)),
        "constraints": [
            {"name": name, "terms": {names[i]: row[i] for i in np.flatnonzero(row)}, "value": value}
            for name, row, value in zip(
                restriction.names, restriction.matrix, restriction.values, strict=True
            )
        ],
        "fit": {
            "method": estimate.method,
            "iterations": estimate.iterations,
            "failure": estimate.failure,
            "scale": covariance.scale,
            "cov_type": covariance.cov_type,
            "groups": encode(covariance.groups),
            "use_correction": covariance.use_correction,
            "use_t": encode(covariance.use_t),
            **smoothing,
        },
        "check": {name: encode(np.asarray(value).item()) for name, value in check.items()},
    }


def _variables(source: Source, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the formulas' objects, less those of the left side, whose values are stored."""
    if source.formula is None:
        return dict(source.environment)
    texts = [value for value in options.values() if isinstance(value, str | dict)]
    words = set(re.findall(r"\w+", f"{formulas.split(source.formula)[1]} {texts}"))
    left_only = set(re.findall(r"\w+", source.response)) - words
    return {name: value for name, value in source.environment.items() if name not in left_only}


def _restore(content: bytes, name: str, model_class: type | None) -> Any:
    """Build the unwrapped results from a file's bytes; `name` is what errors call the file."""
    document, arrays = archive.unpack(content, name)
    try:
        saved = _decoded(document, arrays)
    except (KeyError, TypeError, ValueError, AttributeError, ImportError) as error:
        raise archive.damaged(name, repr(error)) from error
    model_class = _find_class(saved, name, model_class)
    try:
        with msg.collect_warnings():
            source = Source(*(saved[k] for k in ("data", "endog", "formula", "exog", "variables")))
            model = model_class(source, **saved["options"])
            results = _with_estimate(model, saved) if saved["fit"] else model.fit()
        if isinstance(basis := basis_of(results), Setup):
            _require_saved_numbers(basis.check, saved["check"])
        else:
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


def _with_estimate(model: Any, saved: dict[str, Any]) -> Any:
    spec, fit = specification_of(model), saved["fit"]
    names = [_portable(name) for name in spec.names]
    if differing := set(names) ^ set(map(_portable, saved["params"])):
        raise ValueError(f"The parameters differ in {msg.listing(sorted(differing))}.")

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
        spec.sample, fit["scale"], fit["cov_type"], clusters, fit["use_t"]
    )
    if spec.penalty is not None:
        weights = np.array(fit["penalties"], dtype=float)
        if weights.shape != spec.penalty.weights.shape or not (weights >= 0).all():
            raise ValueError("Its penalties are not those of its smooth terms.")
        spec = spec.with_penalty(spec.penalty.weighted(weights))
    search = fit["method"], fit["iterations"], fit["failure"], fit.get("select")
    estimate = Estimate(in_order(saved["params"]), *search)
    return results_of(model, Fit(spec, estimate, restriction, covariance))


def _require_saved_likelihood(results: Any, saved: Mapping[str, float]) -> None:
    # When least squares fits exactly, its likelihood measures nothing but rounding.
    exact = max(results.deviance, saved["deviance"]) < 1e-18 * results.nobs
    same = np.isclose(results.llf, saved["llf"], rtol=1e-9, atol=1e-6, equal_nan=True)
    if results.nobs != saved["nobs"] or not (same or exact):
        raise ValueError(
            f"The log-likelihood is {results.llf:.6f} on {results.nobs} rows, and was "
            f"{saved['llf']:.6f} on {saved['nobs']}. The data, an option or the model's class has "
            "changed since the fit, or the formula draws random numbers. Fit again."
        )


def _require_saved_numbers(found: Mapping[str, float], saved: Mapping[str, float]) -> None:
    for name, value in saved.items():
        if not np.isclose(found[name], value, rtol=1e-8, atol=1e-10):
            raise ValueError(
                f"Its check {name!r} is {found[name]:.8g}, and was {value:.8g}. The data, an "
                "option or the model's class has changed since the fit. Fit again."
            )


def _find_class(saved: Mapping[str, Any], name: str, given: type | None) -> type:
    wanted, public = saved["model"], _public_classes()
    if given is not None:
        if not is_model_class(given) or given.__name__ != wanted:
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


def _public_classes() -> dict[str, type]:
    """Return the models that the package exports, whichever module they live in."""
    return {
        name: value for name, value in vars(sys.modules["mortglm"]).items() if is_model_class(value)
    }


def _portable(name: str) -> str:
    """Write a level as NumPy 1 does: 3 and True for np.int64(3) and np.True_."""
    return re.sub(r"np\.(?:u?int\d+|float\d+)\(([^()]*)\)|np\.(True|False)_", r"\1\2", name)
