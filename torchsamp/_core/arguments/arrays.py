"""Reads users' data as NumPy arrays, without importing pandas, Polars or Arrow."""

import datetime
import decimal
import numbers
from itertools import chain
from typing import Any, NoReturn

import numpy as np

_PLAIN = {int, float, bool}
_DATES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)


def is_array_like(value: Any) -> bool:
    """Whether ``value`` is an array, column or frame. NumPy's scalars count as plain numbers."""
    has_array = hasattr(value, "__array__") or hasattr(value, "column_names")
    return has_array and not isinstance(value, (np.generic, type))


def to_array(name: str, value: Any) -> np.ndarray:
    """An array of booleans, integers or floats, which may be a read-only view of ``value``."""
    if isinstance(value, (list, tuple)) and not _holds_plain_numbers(value):
        if any(is_array_like(each) or isinstance(each, (list, tuple)) for each in value):
            parts = [to_array(f"{name}[{index}]", each) for index, each in enumerate(value)]
            return _stacked(name, parts, 0, value)
    elif hasattr(value, "columns") and (columns := _columns(value)):
        parts = [to_array(f"column {label!r} of {name}", each) for label, each in columns]
        return _stacked(name, parts, 1, value)
    _refuse_missing(name, value)
    try:
        array = np.asarray(value)
    except (TypeError, ValueError, RuntimeError):
        _refuse(name, value)
    if array.dtype.kind == "O":
        array = _from_objects(name, array, value)
    if array.dtype.kind not in "biuf":
        _refuse(name, value, array.flat[0] if array.size else None)
    # torch supports neither non-native byte order nor extended precision.
    return array.astype(
        np.float64 if array.itemsize > 8 else array.dtype.newbyteorder("="), copy=False
    )


def _holds_plain_numbers(value: Any) -> bool:
    while (kinds := set(map(type, value))) and kinds <= {list, tuple}:
        value = list(chain.from_iterable(value))
    return kinds <= _PLAIN


def _columns(frame: Any) -> list[tuple[Any, Any]]:
    if hasattr(frame, "items"):  # pandas, whose labels may repeat
        return list(frame.items())
    if hasattr(frame, "column_names"):  # Arrow
        return list(zip(frame.column_names, frame.columns, strict=True))
    return [(label, frame[label]) for label in frame.columns] if is_array_like(frame) else []


def _stacked(name: str, parts: list[np.ndarray], axis: int, value: Any) -> np.ndarray:
    if len({part.shape for part in parts}) > 1:
        _refuse(name, value)
    return np.stack(parts, axis)


def _refuse_missing(name: str, value: Any) -> None:
    """Raise on a masked or missing entry, which would convert to NaN or to the masked value."""
    if isinstance(value, np.ma.MaskedArray):
        missing, what = np.ma.getmaskarray(value), "masked"
    elif find := getattr(value, "isna", None) or getattr(value, "is_null", None):
        try:
            missing, what = np.asarray(find()), "missing"
        except NotImplementedError:  # pandas's MultiIndex
            return
    else:
        return
    if missing.dtype == bool and missing.any():
        first = np.argwhere(missing)[0].tolist()
        raise ValueError(
            f"{name} must have no {what} entries, got {missing.sum()}, the first at position "
            f"{first[0] if len(first) == 1 else tuple(first)}; drop or fill them first"
        )


def _from_objects(name: str, array: np.ndarray, value: Any) -> np.ndarray:
    """Numbers that are held as Python objects, as in a nullable or a decimal column."""
    entries = array.ravel().tolist()
    for index, entry in enumerate(entries):
        if not isinstance(entry, (numbers.Real, decimal.Decimal, np.bool_)):
            _refuse(name, value, entry, index if array.ndim else None)
    plain = np.array(entries)
    return (plain.astype(np.float64) if plain.dtype.kind == "O" else plain).reshape(array.shape)


def _refuse(name: str, value: Any, entry: Any = (), position: int | None = 0) -> NoReturn:
    where = "" if position is None else f" at position {position}"
    if isinstance(entry, _DATES) or hasattr(entry, "to_timestamp"):  # or a pandas Period
        found = f"the date or duration {entry}{where}"
        remedy = "convert it to numbers, such as days since the first"
    elif isinstance(entry, (str, bytes)) and not isinstance(value, (str, bytes)):
        if isinstance(value, (list, tuple)):  # NumPy turned its numbers into text too
            position, entry = next(
                (i, x) for i, x in enumerate(value) if isinstance(x, (str, bytes))
            )
        found = f"the text {str(entry)!r:.40} at position {position}"
        remedy = "convert it to numbers or leave it out"
    elif (entry is None or type(entry).__name__ == "NAType") and position is not None:
        found, remedy = f"a missing entry{where}", "drop or fill it first"
    else:
        raise TypeError(f"{name} must be real numbers of a regular shape, got {value!r:.80}")
    raise TypeError(f"{name} must be real numbers, got {found}; {remedy}")
