"""R's order of operators, mgcv's keywords, and factors that a forecast cannot carry on."""

import pytest

import mortglm as mg
from tests.catalogue import DENMARK, POISSON

DATA = DENMARK.query("60 <= age <= 79 and year >= 2000").eval("male = sex == 'male'")
pytestmark = pytest.mark.filterwarnings("error::mortglm.DataWarning")


def model(term):
    return mg.Gompertz.from_formula(f"deaths ~ age + sex + {term}", DATA, **POISSON)


@pytest.mark.parametrize(
    "condition", ["age > 70 | male", "male | age > 70", "year > 2005 & age > 70"]
)
def test_a_condition_without_brackets_warns(condition):
    with pytest.raises(mg.DataWarning, match="Put each comparison in brackets"):
        model(f"I({condition})")


@pytest.mark.parametrize(
    "condition",
    ["(age > 70) | male", "(age > 70) & (year > 2005)", "(age & 1) > 0", "0 < (age & 1)"],
)
def test_brackets_are_taken_as_meant(condition):
    model(f"I({condition})")


@pytest.mark.parametrize(
    ("keyword", "pointer"),
    [("k=10", "segments="), ("sp=1", "penalty="), ("bs='cc'", "cc"), ("by='sex'", "Write by=sex")],
)
def test_a_keyword_gets_a_pointer(keyword, pointer):
    with pytest.raises(ValueError, match=pointer):
        model(f"ps(age, {keyword})")


def test_a_forecast_does_not_send_the_user_to_itself():
    with pytest.raises(ValueError, match="make the year a number"):
        model("C(year // 5)").fit().forecast(10, at={"sex": "male"})
