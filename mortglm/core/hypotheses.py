"""Wald tests that respect a model's constraints and bounds."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from mortglm import _messages as say
from mortglm._typing import Array
from mortglm.core.constraints import Constraints, independent_rows
from mortglm.core.estimate import Estimate


class WaldTests(Estimate):
    """Linear hypotheses."""

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear hypotheses one by one, as statsmodels does.

        One that restates or contradicts the model's constraints is refused. One about an
        estimate on its bound gets a warning and no p-value.
        """
        hypothesis = Constraints.parse(r_matrix, self.model.exog_names)
        if len(self._constraints):
            for row in np.flatnonzero(self._constraints.spans(hypothesis.matrix)):
                hypothesis.take([row]).require_new(self._constraints)
        effect = hypothesis.matrix @ self.params
        sd = np.sqrt(np.diag(self._spread(hypothesis, cov_p)))
        sd = np.where(self._touches_bound(hypothesis), np.nan, sd)
        statistic = (effect - hypothesis.values) / sd
        shared = {"effect": effect, "sd": sd, "df_denom": self._df_denom}
        if self.use_t if use_t is None else use_t:
            return ContrastResults(t=statistic, **shared)
        return ContrastResults(statistic=statistic, distribution="norm", **shared)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear hypotheses jointly, such as ``"beta[65] = beta[80]"``, as statsmodels does.

        A hypothesis that restates or contradicts the model's constraints is refused. One about
        an estimate on its bound gets a warning and no p-value.
        """
        hypothesis = Constraints.parse(r_matrix, self.model.exog_names)
        hypothesis.require_new(self._constraints)
        if invcov is None:
            hypothesis = hypothesis.independent()
        gap = hypothesis.matrix @ self.params - hypothesis.values
        if self._touches_bound(hypothesis).any():
            statistic = np.nan
        elif invcov is None:
            statistic = self._distance(gap, self._spread(hypothesis, cov_p))
        else:
            statistic = float(gap @ np.asarray(invcov) @ gap)
        value = statistic if scalar else np.array([[statistic]])
        return self._joint_test(value, df_constraints or len(hypothesis), use_f)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: list[tuple[str, Any]] | None = None,
        combine_terms: list[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of the formula against zero, and each run of parameters for being level.

        A run is ``alpha``, ``beta``, ``kappa`` and the like: its row tests that all its values
        are equal. The arguments are those of statsmodels' method.
        """
        identity = np.eye(len(self.params))
        terms = {name: identity[where] for name, where in self.model._terms().items()}
        tested = [(name, rows) for name, rows in terms.items() if len(rows) > skip_single]
        for part in combine_terms or []:
            say.require_choice("combine_terms", part, [part] if part in " ".join(terms) else terms)
            tested.append((part, np.vstack([rows for name, rows in terms.items() if part in name])))
        tested += [(name, np.diff(identity[where], axis=0)) for name, where in self._groups.items()]

        known = self._constraints.matrix
        tests = {}
        for name, rows in tested:
            # Whatever the model's constraints already settle is no part of the test.
            rows = rows[independent_rows(np.vstack([known, rows]))[len(known) :]]
            if len(rows):
                tests[name] = self.wald_test(rows)
        tests |= {name: self.wald_test(rows) for name, rows in extra_constraints or []}

        columns = ["statistic", "pvalue", "df_constraint", "df_denom"][: 3 + self.use_t]
        table = [
            [
                test.statistic,
                float(test.pvalue),
                *([test.df_num] if self.use_t else []),
                test.df_denom,
            ]
            for test in tests.values()
        ]
        frame = pd.DataFrame(table, index=list(tests), columns=columns)
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=frame)

    def _joint_test(self, statistic: Any, df: int, use_f: bool | None = None) -> ContrastResults:
        """Refer a chi-square statistic to its law, or to F where the scale is estimated."""
        if self.use_t if use_f is None else use_f:
            return ContrastResults(F=statistic / df, df_denom=self._df_denom, df_num=df)
        return ContrastResults(statistic=statistic, df_denom=df, distribution="chi2")

    def _spread(self, hypothesis: Constraints, cov_p: Any) -> Array:
        if cov_p is not None:
            return hypothesis.matrix @ np.asarray(cov_p) @ hypothesis.matrix.T
        # Working coordinates keep the digits that raw powers of age or year would cancel.
        rows = self.model._coordinates.gradient_to_working(hypothesis.matrix)
        return rows @ self._working_cov @ rows.T

    def _distance(self, gap: Array, covariance: Array) -> float:
        """Return the squared Mahalanobis length of `gap`."""
        if not np.isfinite(covariance).all():
            return np.nan
        sd = np.sqrt(np.diag(covariance))
        values, vectors = linalg.eigh(covariance / sd / sd[:, None])
        if values.min() <= 1e-14 * values.max():
            say.warn(
                f"These {len(gap)} hypotheses cannot be tested jointly, as their covariance is "
                "singular; there may be too few clusters. The test has no p-value."
            )
            return np.nan
        return float((((gap / sd) @ vectors) ** 2 / values).sum())

    def _touches_bound(self, hypothesis: Constraints) -> Array:
        touches = hypothesis.matrix[:, self._active.matrix.any(axis=0)].any(axis=1)
        if touches.any():
            say.warn(
                f"The estimate lies on its bound ({say.listing(self._active.names, 3)}), where a "
                "Wald test has no valid p-value. Use mg.lr_test, or a profile-likelihood interval."
            )
        return np.asarray(touches)
