"""What `read_table` makes of arguments of other types."""

import pandas as pd
import pytest

import mortglm as mg

TABLE = {"Age": ["60-64", "65-69", "70+"], "qx": [0.05, 0.08, 1.0]}


@pytest.mark.parametrize(("library", "maker"), [("polars", "DataFrame"), ("pyarrow", "table")])
def test_other_libraries_frames_are_read(library, maker):
    frame = getattr(pytest.importorskip(library), maker)(TABLE)
    pd.testing.assert_frame_equal(mg.read_table(frame), mg.read_table(pd.DataFrame(TABLE)))


@pytest.mark.parametrize("keyword", ["separator", "data_range"])
def test_a_number_in_the_place_of_text_is_named(keyword):
    with pytest.raises(ValueError, match=f"{keyword} must be"):
        mg.read_table(pd.DataFrame(TABLE), **{keyword: 3})
