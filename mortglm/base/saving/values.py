"""Python, NumPy and pandas values as JSON and plain arrays, whatever the libraries' versions.

What is written here is part of the format in docs/api/file-format.md: add kinds, but change none.
"""

import datetime
import importlib
import math
import sys
from collections.abc import Mapping
from decimal import Decimal
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from mortglm._typing import Array
from mortglm.schedules.schedule import Schedule
from mortglm.tables.grid import Grid
from mortglm.tables.life_table import LifeTable
from mortglm.tables.life_table_base import schedule_and_truncation

# A formula may use these, which are installed wherever mortglm is. They are stored by name.
_LIBRARIES = ("numpy", "scipy", "pandas", "patsy", "math")
# Where their functions are looked for.
_PUBLIC_MODULES = ("numpy", "scipy.special", "pandas", "patsy", "patsy.builtins", "math")
_TEXT_DTYPE = pd.Series(["text"]).dtype  # object before pandas 3
_MAX_ITEM_BYTES = 64  # a damaged file could ask for huge items


class Unsavable(ValueError):
    """A value has no form in the file. The message says what it is."""


class Encoder:
    """Turns values into JSON, and sets their numeric arrays aside in `arrays`."""

    def __init__(self) -> None:
        self.arrays: dict[str, Array] = {}

    def __call__(self, value: Any) -> Any:
        try:
            return self._encode(value)
        except RecursionError:
            raise Unsavable("a value that holds itself, or is nested too deeply") from None

    def _encode(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = pd.array([value])[0] if value.dtype.kind in "mM" else value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"type": "float", "text": str(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, list):
            return [self(item) for item in value]
        kind, fields = _scalar(value) or _reference(value) or self._container(value)
        return {"type": kind, **{name: self(field) for name, field in fields.items()}}

    def _container(self, value: Any) -> tuple[str, dict[str, Any]]:
        """Return the kind and fields of a value that holds others."""
        match value:
            case tuple():
                return "tuple", {"items": list(value)}
            case set() | frozenset():
                return "set", {"items": sorted(value, key=repr)}
            case range():
                return "range", {"start": value.start, "stop": value.stop, "step": value.step}
            case Mapping():
                return "dict", {"keys": list(value), "values": list(value.values())}
            case np.ndarray() if value.dtype.kind in "biufmMU":
                name = f"{len(self.arrays)}.npy"
                self.arrays[name] = np.asarray(value)
                return "array", {"file": name}
            case np.ndarray():
                return "objects", {"shape": list(value.shape), "items": value.ravel().tolist()}
            case pd.Categorical():
                parts = {"categories": value.categories, "ordered": bool(value.ordered)}
                return "categorical", {"codes": value.codes, **parts}
            case pd.api.extensions.ExtensionArray():
                return "extension", {"dtype": str(value.dtype), "items": list(value)}
            case pd.MultiIndex():
                levels = [value.get_level_values(level) for level in range(value.nlevels)]
                return "multiindex", {"levels": levels}
            case pd.RangeIndex():
                steps = range(value.start, value.stop, value.step)
                return "index", {"name": value.name, "values": steps}
            case pd.Index():
                return "index", {"name": value.name, "values": _values(value)}
            case pd.Series():
                labels = {"name": value.name, "index": value.index}
                return "series", {**labels, "values": _values(value)}
            case pd.DataFrame():
                labels = {"columns": value.columns, "index": value.index}
                return "frame", {**labels, "values": [_values(item) for _, item in value.items()]}
            case LifeTable():
                schedule, cut = schedule_and_truncation(value)
                labels = {"ages": value.ages, "labels": value.labels, "ax_rule": value.ax_rule}
                columns = {"widths": schedule.widths, "mx": schedule.mx, "ax": schedule.given_ax}
                return "life_table", labels | columns | {"cut": cut}
        kind = type(value).__name__
        raise Unsavable("your own function" if callable(value) else f"an object of type {kind}")


def decode(stored: Any, arrays: Mapping[str, Array]) -> Any:
    """Undo `Encoder`."""
    if isinstance(stored, list):
        return [decode(item, arrays) for item in stored]
    if not isinstance(stored, dict):
        return stored
    if stored["type"] == "array":
        return arrays[stored["file"]]
    fields = {name: decode(field, arrays) for name, field in stored.items() if name != "type"}
    return _DECODERS[stored["type"]](**fields)


def _scalar(value: Any) -> tuple[str, dict[str, Any]] | None:
    """Return the kind and fields of a single value that JSON lacks; None for any other value."""
    if value is pd.NA:
        return "NA", {}
    if value is pd.NaT:
        return "NaT", {}
    match value:
        case Decimal():
            return "decimal", {"text": str(value)}
        case datetime.datetime():
            tz = value.tzinfo  # a fixed offset is in the text already
            zone = getattr(tz, "key", None) or getattr(tz, "zone", None)
            return "timestamp", {"text": value.isoformat(), "zone": zone}
        case datetime.date():
            return "date", {"text": value.isoformat()}
        case datetime.timedelta():
            return "timedelta", {"nanoseconds": pd.Timedelta(value).value}
        case pd.Period():
            return "period", {"ordinal": value.ordinal, "freq": value.freqstr}
        case pd.Interval():
            return "interval", {"left": value.left, "right": value.right, "closed": value.closed}
    return None


def _reference(value: Any) -> tuple[str, dict[str, Any]] | None:
    """Name a library's module or function by its public path."""
    if isinstance(value, ModuleType) and value.__name__.partition(".")[0] in _LIBRARIES:
        return "import", {"module": value.__name__, "name": None}
    name = getattr(value, "__name__", None) if callable(value) else None
    for module in _PUBLIC_MODULES:
        if name and module in sys.modules and vars(sys.modules[module]).get(name) is value:
            return "import", {"module": module, "name": name}
    return None


def _values(labelled: pd.Series | pd.Index) -> Any:
    return labelled.to_numpy() if isinstance(labelled.dtype, np.dtype) else labelled.array


def _import(module: str, name: str | None) -> Any:
    if module.partition(".")[0] not in _LIBRARIES:
        raise ValueError(f"it names the module {module!r}")
    imported = importlib.import_module(module)
    return imported if name is None else getattr(imported, name)


def _objects(shape: list[int], items: list[Any]) -> Array:
    return np.fromiter(items, object, len(items)).reshape(shape)


def _extension(dtype: str, items: list[Any]) -> Any:
    if dtype == "str":
        return _values(pd.Series(items, dtype=_TEXT_DTYPE))
    try:
        parsed = pd.api.types.pandas_dtype(dtype)
        if isinstance(parsed, np.dtype) and parsed.itemsize > _MAX_ITEM_BYTES:
            raise ValueError(f"no column has the type {dtype!r}")
        return pd.array(items, dtype=dtype)
    except (ImportError, NameError, TypeError):  # an Arrow type without pyarrow, say
        return pd.array(items)


def _index(name: Any, values: Any) -> pd.Index:
    return pd.Index(values, getattr(values, "dtype", None), name=name, tupleize_cols=False)


def _series(name: Any, index: pd.Index | None, values: Any) -> pd.Series:
    return pd.Series(values, index, values.dtype, name)


def _frame(columns: pd.Index, index: pd.Index, values: list[Any]) -> pd.DataFrame:
    if any(len(column) != len(index) for column in values):
        raise ValueError("a column is not as long as its index")
    numbered = {number: _series(None, None, column) for number, column in enumerate(values)}
    frame = pd.DataFrame(numbered, pd.RangeIndex(len(index)))
    return frame.set_axis(index).set_axis(columns, axis=1)


def _life_table(
    ages: pd.Index,
    labels: Any,
    ax_rule: str,
    widths: Array,
    mx: Array,
    ax: Any,
    cut: Array,
) -> LifeTable:
    return LifeTable(Grid(mx, ages, labels), Schedule(mx, widths, ax), ax_rule, cut)


def _timestamp(text: str, zone: str | None) -> pd.Timestamp:
    return pd.Timestamp(text) if zone is None else pd.Timestamp(text).tz_convert(zone)


_DECODERS: dict[str, Any] = {
    "float": lambda text: float(text),
    "NA": lambda: pd.NA,
    "NaT": lambda: pd.NaT,
    "decimal": lambda text: Decimal(text),
    "timestamp": _timestamp,
    "date": lambda text: datetime.date.fromisoformat(text),
    "timedelta": lambda nanoseconds: pd.Timedelta(nanoseconds),
    "period": pd.Period,
    "interval": pd.Interval,
    "import": _import,
    "tuple": lambda items: tuple(items),
    "set": lambda items: set(items),
    "range": lambda start, stop, step: range(start, stop, step),
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "objects": _objects,
    "categorical": pd.Categorical.from_codes,
    "extension": _extension,
    "multiindex": lambda levels: pd.MultiIndex.from_arrays(levels),
    "index": _index,
    "series": _series,
    "frame": _frame,
    "life_table": _life_table,
}
