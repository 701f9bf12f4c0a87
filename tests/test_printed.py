"""Tables that keep their numbers in full, and print as finished."""

import pickle

import numpy as np
import pandas as pd
import pytest

import mortglm as mg
from mortglm._printed import printed_table


@pytest.fixture(scope="module")
def fits():
    old = mg.datasets.load_denmark().query("year == 2012 and 60 <= age <= 98")
    formulas = {
        "age & sex": "age + sex",
        "age_by_sex": "age * sex",
        "square": "age * sex + I(age**2)",
    }
    return {
        name: mg.Gompertz.from_formula(f"deaths ~ {terms}", old, exposure="exposure").fit(
            scale="X2"
        )
        for name, terms in formulas.items()
    }


def cells(**columns):
    text = printed_table(pd.DataFrame(columns)).to_string(index=False, header=False)
    return [line.split() for line in text.split("\n")]


def test_p_values_and_degrees_of_freedom():
    printed = cells(df=[1.0, 2.374, np.nan], pvalue=[0.0321, 1e-9, 1.0])
    assert printed == [["1", "0.032"], ["2.37", "<0.001"], ["1.000"]]


@pytest.mark.parametrize(
    ("estimate", "se", "expected"),
    [
        (18.23456, 0.1234, ["18.23", "0.12", "17.99", "18.48"]),
        (0.00123456, 0.0000456, ["0.001235", "0.000046", "0.001143", "0.001326"]),
        (12345.678, 234.5, ["12346", "234", "11877", "12815"]),
        (1.2341e-9, 2.1e-11, ["1.234e-09", "2.1e-11", "1.192e-09", "1.276e-09"]),
        (-0.0001, 0.5, ["0.00", "0.50", "-1.00", "1.00"]),
        (1.0, 0.0, ["1.000", "0.000", "1.000", "1.000"]),
        (1.5, np.inf, ["1.500", "inf", "-inf", "inf"]),
    ],
)
def test_an_estimate_and_its_limits_show_two_digits_of_the_error(estimate, se, expected):
    limits = {"lower": [estimate - 2 * se], "upper": [estimate + 2 * se]}
    assert cells(estimate=[estimate], se=[se], **limits) == [expected]


def test_rows_share_their_decimals_unless_they_differ_widely():
    assert cells(estimate=[18.2, 20.1], se=[0.11, 0.09]) == [
        ["18.200", "0.110"],
        ["20.100", "0.090"],
    ]
    assert cells(estimate=[0.0002, 0.5], se=[0.00002, 0.02]) == [
        ["0.000200", "0.000020"],
        ["0.500", "0.020"],
    ]


@pytest.mark.parametrize(
    "write", ["__repr__", "_repr_html_", "as_text", "as_html", "as_latex", "to_string", "to_html"]
)
def test_anova_is_finished_in_every_format(fits, write):
    text = getattr(mg.anova(fits), write)()
    assert "nan" not in text.lower()
    assert "0.000000" not in text
    assert any(sign + "0.001" in text for sign in ("<", "&lt;", "$<$"))


@pytest.mark.parametrize("write", ["as_latex", "to_latex"])
def test_latex_is_escaped(fits, write):
    pytest.importorskip("jinja2")
    text = getattr(mg.anova(fits), write)()
    for part in (r"age \& sex", r"age\_by\_sex", r"df\_resid", "$<$0.001", "$-$"):
        assert part in text
    assert {line.count(" & ") for line in text.split("\n") if line.endswith(r"\\")} == {7}


def test_titles_notes_and_labels_stay_text():
    index = pd.MultiIndex.from_tuples([("[60, 65)", "<b>")], names=["age_group", None])
    table = printed_table(pd.DataFrame({"x": [1.5]}, index), "A & B", ["95 % <i>"])
    assert "<caption>A &amp; B</caption>" in table.as_html()
    assert "<b>" not in table.as_html()
    assert "<i>" not in table.as_html()
    assert r"{}[60, 65) & $<$b$>$ & 1.500 \\" in table.as_latex()
    assert table.as_latex().endswith(r"95 \% $<$i$>$")
    for copy in (table[["x"]], pickle.loads(pickle.dumps(table))):
        assert str(copy).startswith("A & B\n")
        assert str(copy).endswith("\n95 % <i>")


def test_the_users_formats_and_rounding_are_kept(fits):
    table = mg.anova(fits)
    plain = pd.DataFrame(table)
    assert table.to_string(float_format="%.5f") == plain.to_string(float_format="%.5f")
    assert table.to_html(na_rep="-") == plain.to_html(na_rep="-")
    assert repr(table.round(4)) == repr(plain.round(4))


def test_it_is_still_a_frame_of_full_precision(fits):
    table = mg.compare(fits)
    assert table.loc["square", "llf"] == fits["square"].llf
    pd.testing.assert_frame_equal(table, pd.DataFrame(table))
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(table)), table)
    assert table.sort_values("aic").round(1).attrs == {"scale": fits["square"].scale}
    assert table.to_csv() == pd.DataFrame(table).to_csv()
    for derived in (table.T, table.iloc[:0], table[[]], table.reset_index()):
        assert str(derived) == derived.as_text()
        assert derived.as_latex().endswith(r"\end{tabular}")
