"""The same long frame in other libraries, with other types, and under other indexes."""

import pandas as pd
import pytest

pl, pa = pytest.importorskip("polars"), pytest.importorskip("pyarrow")


def polars(data):
    plain = data.astype(object).where(data.notna(), None)
    return pl.DataFrame(plain.to_dict("list"))


def arrow_columns(data):
    return pa.Table.from_pandas(data).to_pandas(types_mapper=pd.ArrowDtype)


def dictionary(data):
    # The last row's level comes first, so that the order is not the alphabet's.
    codes, levels = pd.factorize(data["sex"].to_numpy()[::-1])
    sex = pa.DictionaryArray.from_arrays(codes[::-1].copy(), list(levels))
    return data.assign(sex=pd.arrays.ArrowExtensionArray(sex))


KINDS = {
    "polars": polars,
    "arrow table": lambda data: pa.Table.from_pandas(data, preserve_index=False),
    "arrow columns": arrow_columns,
    "dictionary": dictionary,
    "nullable": lambda data: data.convert_dtypes(),
    "index of columns": lambda data: data.set_index(
        [name for name in ("sex", "year", "age") if name in data], drop=False
    ),
    "repeated labels": lambda data: data.set_axis(pd.Index([0] * len(data), name="age")),
    "dates": lambda data: data.set_axis(pd.date_range("2000", periods=len(data), name="year")),
}
