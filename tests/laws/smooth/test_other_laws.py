"""A stiff smooth is a line and a slack one a plain spline, in laws of age and on lives too."""

import pytest
from numpy.testing import assert_allclose

import mortglm as mg


def test_a_smooth_multiplies_a_law_of_age(denmark):
    men = denmark.query("sex == 'male' and year >= 2006 and age <= 90")
    for smooth, plain in [
        ("wh(year, penalty=1e12)", "year"),
        ("wh(year, penalty=1e-6)", "C(year)"),
    ]:
        one, other = (
            mg.Siler.from_formula(f"deaths ~ {terms}", men, exposure="exposure").fit()
            for terms in (smooth, plain)
        )
        assert_allclose([one.llf, one.df_model], [other.llf, other.df_model], atol=1e-3)


@pytest.mark.parametrize("term", ["ps(age, penalty=1e10)", "ps(age, segments=6, penalty=1e10)"])
def test_a_stiff_smooth_on_lives_is_gompertz(term):
    lives, ends = mg.datasets.load_channing_house(), {"entry": "entry", "exit": "exit"}
    smooth = mg.Smooth.from_records(f"died ~ sex + {term}", lives, **ends).fit()
    line = mg.Gompertz.from_records("died ~ sex + age", lives, **ends).fit()
    assert_allclose([smooth.llf, smooth.df_model], [line.llf, line.df_model], atol=1e-3)
    assert_allclose(smooth.bse["sex[T.male]"], line.bse["sex[T.male]"], rtol=1e-3)
    with pytest.raises(ValueError, match="split_records"):
        mg.lr_test(line, smooth)
