"""Opening a saved file as the results that were saved, with or without a likelihood."""

from typing import Any

from mortglm.base.results import MortalityResults
from mortglm.base.saving import document
from mortglm.base.saving.archive import File
from mortglm.base.wrapper import ResultsWrapper


def load(path: File, *, model_class: type | None = None) -> Any:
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
    results = document.load(path, model_class)
    return ResultsWrapper(results) if isinstance(results, MortalityResults) else results
