"""An analysis of deviance under clusters, in which only some steps can use them."""

import pytest

import mortglm as mg
from tests.catalogue import DENMARK, POISSON


def test_a_smooth_leaves_the_other_steps_their_correction():
    data = DENMARK.query("60 <= age <= 85 and year >= 1998").eval("born = year - age")
    fits = []
    for side in ("age + sex", "age * sex", "age * sex + ps(age, segments=5)"):
        model = mg.Gompertz.from_formula(f"deaths ~ year + {side}", data, **POISSON)
        fits.append(model.fit(cov_type="cluster", cov_kwds={"groups": "born"}))
    with pytest.warns(mg.DataWarning, match="no use of a robust covariance"):
        table = mg.anova(fits)
    wald_pvalue = fits[1].pvalues["age:sex[T.male]"]
    assert table["pvalue"].iloc[1] == pytest.approx(wald_pvalue, rel=0.01)
    assert table["distribution"].iloc[1:].tolist() == ["F", "restricted"]
