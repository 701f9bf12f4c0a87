"""What a fitted surface offers beyond other models."""

import re
from typing import TYPE_CHECKING, Any

import pandas as pd

from mortglm.surfaces.forecasting import Forecasting

if TYPE_CHECKING:
    from mortglm.surfaces.model import Surface


class SurfaceResults(Forecasting):
    """A fitted surface.

    Each piece is an attribute: ``res.alpha`` is a Series by age and ``res.kappa`` one by year.
    Numbered pieces are also gathered by their stem, so that ``res.kappa`` is a DataFrame with the
    columns ``kappa1`` and ``kappa2`` where the model has those.
    """

    model: "Surface"

    def __getattr__(self, name: str) -> Any:
        # Python gets here for any unknown name, also while unpickling an empty instance.
        pieces = vars(self).get("_groups", {})
        if name in pieces:
            return self._labelled(name, self.model._layout.levels[name])
        if numbered := [piece for piece in pieces if re.fullmatch(rf"{re.escape(name)}\d+", piece)]:
            return pd.concat([getattr(self, piece) for piece in numbered], axis=1)
        return object.__getattribute__(self, name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._groups]
