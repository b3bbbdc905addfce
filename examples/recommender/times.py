"""Reads a column of times, all in one way, and never guesses between two that disagree."""

import re
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from decimal import Decimal
from functools import partial
from typing import Any

DATES = (
    *("%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y", "%y/%m/%d"),
    *("%d.%m.%Y", "%d-%m-%Y", "%m-%d-%Y"),
)
NAMED_DATES = ("%d-%b-%Y", "%d-%b-%y", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y")
CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")

Reader = Callable[[str], Any]


def parse_times(cells: Sequence[tuple[int, str]], time_format: str | None = None) -> list[Any]:
    """Values that sort as the times do, from each cell's line number and text."""
    readers = _usual_readers() if time_format is None else {time_format: _by_formats([time_format])}
    results: dict[str, list[Any]] = {}
    furthest = 0
    for name, read in readers.items():
        values = []
        try:
            for _, text in cells:
                values.append(read(text))
            results[name] = values
        except ValueError:
            furthest = max(furthest, len(values))
        if name == "ISO 8601" and results:  # whole numbers need no comparing with what follows
            break
    if not results:
        line, text = cells[furthest]
        expected = "is not written like those above it" if furthest else "is no number or date"
        expected = expected if time_format is None else f"does not fit {time_format!r}"
        raise ValueError(
            f"the time in line {line}, {text!r}, {expected}; mend it, or describe the column "
            f"with --time-format, as in '%d/%m/%Y %H:%M'"
        )
    (first, values), *others = results.items()
    for other, different in others:
        if _order(different) != _order(values):
            raise ValueError(
                f"times such as {cells[0][1]!r} in line {cells[0][0]} can be read as {first} or as "
                f"{other}; write them plainly, or say which with --time-format"
            )
    return values


def _usual_readers() -> dict[str, Reader]:
    readers: dict[str, Reader] = {
        "whole numbers": int,
        "%d%m%Y": partial(_compact_date, "%d%m%Y"),
        "%m%d%Y": partial(_compact_date, "%m%d%Y"),
        "ISO 8601": _iso,
        "numbers like 1,234.5": partial(_number, ",", "."),
        "numbers like 1.234,5": partial(_number, ".", ","),
    }
    for date in (*DATES, *NAMED_DATES):
        readers[date] = _by_formats([date + clock for clock in CLOCKS])
    return readers


def _number(separator: str, point: str, text: str) -> Decimal:
    grouping = rf"[{separator}'\s]"
    if not re.fullmatch(rf"-?(\d+|\d{{1,3}}({grouping}\d{{3}})+)([{point}]\d*)?(e[+-]?\d+)?", text):
        raise ValueError(text)
    return Decimal(re.sub(grouping, "", text).replace(point, "."))


def _compact_date(layout: str, text: str) -> datetime:
    if not re.fullmatch(r"\d{3,4}(19|20)\d\d", text):
        raise ValueError(text)
    return datetime.strptime(text.zfill(8), layout)


def _iso(text: str) -> datetime:
    if "-" not in text:  # or 20240101.5 would pass for a date and an hour
        raise ValueError(text)
    return _in_utc(datetime.fromisoformat(text.removesuffix(" UTC")))


def _by_formats(formats: list[str]) -> Reader:
    def read(text: str) -> datetime:
        for index, each in enumerate(formats):
            try:
                moment = datetime.strptime(text, each)
            except ValueError:
                continue
            formats.insert(0, formats.pop(index))  # the next cell is probably alike
            return _in_utc(moment)
        raise ValueError(text)

    return read


def _in_utc(moment: datetime) -> datetime:
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


def _order(values: list[Any]) -> list[int]:
    return sorted(range(len(values)), key=values.__getitem__)
