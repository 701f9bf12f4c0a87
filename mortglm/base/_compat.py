"""The one place that knows how statsmodels 0.14 and 0.15 differ."""

from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.data import PandasData

from mortglm.fitting.specification import Specification
from mortglm.fitting.structure import Structure


class LabelledData(PandasData):
    """The labels that statsmodels' wrappers attach, for rows that we have already checked.

    The stock class would copy and check the design again, and on unpickling would evaluate
    the formula without the caller's objects.
    """

    def __init__(self, spec: Specification) -> None:
        sample = spec.sample
        self.endog = self.orig_endog = sample.deaths.response
        self.exog = self.orig_exog = spec.structure.exog
        self.frame = sample.frame
        self.formula = sample.source.formula
        self._cache: dict[str, Any] = {}  # where statsmodels keeps the names
        self.xnames = list(spec.names)
        self.ynames = sample.source.response
        self.k_constant = int(_has_constant(spec.structure))
        self.const_idx = None
        self._design = spec.structure.designs[0]
        self._index = sample.frame.index

    @property
    def row_labels(self) -> pd.Index:
        return self._index

    @property
    def design_info(self) -> patsy.DesignInfo | None:
        return self._design.info

    model_spec = design_info  # its name from 0.15 on


def _has_constant(structure: Structure) -> bool:
    """Whether the equation has a free level: in a vector such as alpha, or in the design's span."""
    if (
        structure.has_level
        or structure.parameter_slices
        or structure.penalty
        or "Intercept" in structure.terms
    ):
        return True
    exog = structure.exog
    coefficients = np.linalg.lstsq(exog, np.ones(len(exog)), rcond=None)[0]
    return bool(np.allclose(exog @ coefficients, 1))
