"""The one place that knows how statsmodels 0.14 and 0.15 differ."""

from typing import Any

import patsy
from statsmodels.base.data import PandasData

from mortglm._typing import Array
from mortglm.core.design import ColumnDesign, Design
from mortglm.core.rows import Rows


class LabelledData(PandasData):
    """The labels that statsmodels' wrappers attach, for rows that we have already checked.

    The stock class would copy and check the design again, and on unpickling would evaluate
    the formula without the caller's objects.
    """

    def __init__(
        self, endog: Array, exog: Array, rows: Rows, design: Design | ColumnDesign, names: list[str]
    ) -> None:
        self.endog = self.orig_endog = endog
        self.exog = self.orig_exog = exog
        self.frame, self.formula, self._design = rows.frame, rows.formula, design
        self.k_constant, self.const_idx = 1, None
        self._cache: dict[str, Any] = {}
        self.xnames, self.ynames, self._index = list(names), rows.response, rows.frame.index

    @property
    def row_labels(self) -> Any:
        return self._index

    @property
    def design_info(self) -> patsy.DesignInfo | None:
        return self._design.info

    model_spec = design_info  # its name from 0.15 on
