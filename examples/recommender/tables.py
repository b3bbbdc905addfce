"""Finds users, items and times in delimited text."""

import csv
import io
import logging
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from examples.recommender.times import parse_times

logger = logging.getLogger(__name__)

# What a column may be called, in order of preference, less case, punctuation and a final "id".
NAMES = {
    "user": ("user", "u", "customer", "reviewer", "visitor", "member", "account", "session"),
    "item": ("item", "i", "movie", "product", "asin", "article", "book", "isbn", "track", "song"),
    "time": (
        "timestamp",
        "unixreviewtime",
        "datetime",
        "eventtime",
        "createdat",
        "ts",
        "date",
        "time",
    ),
}
DELIMITERS = ("\t", "::", ";", ",", "|")
MISSING = {"", "NA", "N/A", "#N/A", "n/a", "NaN", "nan", "NULL", "null", "None", "<NA>", "\\N"}
ROUNDED_ID = re.compile(r"\d[.,]\d+E\+\d\d")  # what a spreadsheet makes of a long number
HEADER_WITHIN = 20  # lines; those above it are taken for a title
NAME_THEM = "name them, or number them from 1, with --columns USER ITEM TIME"


class Row(NamedTuple):
    line: int
    cells: list[str]


def read_histories(
    text: str, columns: Sequence[str] | None, time_format: str | None
) -> list[list[str]]:
    """Each user's items, oldest first. Equal times keep the order of the file."""
    rows = _split(text)
    found = _find_header(rows, columns)
    if found is not None:
        start, places = found
        header = rows[start].cells
        body = [row for row in rows[start + 1 :] if row.cells != header]  # files joined end to end
        return _from_table(body, places, len(header), time_format)
    widths, users = {len(row.cells) for row in rows}, {row.cells[0] for row in rows}
    if len(users) == len(rows) and columns is None:
        return _from_lines(rows)
    width = len(rows[0].cells)
    if columns is not None and all(each.isdecimal() for each in columns):
        places = [int(each) - 1 for each in columns]
        if not all(0 <= place < width for place in places):
            raise ValueError(f"--columns must be from 1 to {width}, got {' '.join(columns)}")
        has_header = not any(map(str.isdigit, rows[0].cells[places[2]]))
        return _from_table(rows[has_header:], places, width, time_format)
    if columns is None and width in (3, 4) and any(map(str.isdigit, rows[0].cells[-1])):
        logger.warning("There is no header, so columns 1, 2 and %d are user, item and time", width)
        return _from_table(rows, [0, 1, width - 1], width, time_format)
    if columns is None and len(widths) > 2:
        return _from_lines(rows)
    wanted = "user, item and time" if columns is None else ", ".join(columns)
    raise ValueError(
        f"found no columns for {wanted} in line {rows[0].line}, {rows[0].cells[:8]}; {NAME_THEM}"
    )


def _split(text: str) -> list[Row]:
    """The rows that have any content, by the delimiter that most of the first lines have."""
    lines = io.StringIO(text.rstrip("\x1a"), newline=None).readlines()
    sample = [re.sub(r'"[^"]*"', "", line).strip() for line in lines if line.strip()][:200]
    common = [each for each in DELIMITERS if 2 * sum(each in line for line in sample) > len(sample)]
    if not common or common[0] == "::":
        split = [Row(n, line.split("::" if common else None)) for n, line in enumerate(lines, 1)]
    else:
        reader, split = (
            csv.reader(lines, delimiter=common[0], skipinitialspace=True, strict=True),
            [],
        )
        try:
            split.extend(Row(reader.line_num, cells) for cells in reader)
        except csv.Error:
            line = split[-1].line + 1 if split else 1
            raise ValueError(
                f"line {line} opens a quote that does not close where its field ends"
            ) from None
    rows = [Row(line, [cell.strip().lstrip("\ufeff") for cell in cells]) for line, cells in split]
    rows = [row for row in rows if any(row.cells)]
    if not rows:
        raise ValueError("every row is empty")
    return rows


def _find_header(rows: list[Row], columns: Sequence[str] | None) -> tuple[int, list[int]] | None:
    """The header's index, and the places in it of user, item and time."""
    wanted = NAMES.values() if columns is None else [(_plain(each),) for each in columns]
    if columns is not None and all(each.isdecimal() for each in columns):
        return None
    for index, row in enumerate(rows[:HEADER_WITHIN]):
        cells = [_plain(cell) for cell in row.cells]
        matches = [[name for name in names if name in cells] for names in wanted]
        if all(matches):
            if columns is None and matches[2][:2] == ["date", "time"]:
                raise ValueError("date and time are two columns; join them, or pick with --columns")
            for name in (each[0] for each in matches if cells.count(each[0]) > 1):
                raise ValueError(f"line {row.line} has two columns for {name!r}; {NAME_THEM}")
            return index, [cells.index(each[0]) for each in matches]
        if columns is None and sum(map(bool, matches)) == 2:
            lacking = list(NAMES)[matches.index([])]
            raise ValueError(
                f"the header in line {row.line}, {row.cells}, has no column for the {lacking}; "
                f"if the three have other names, {NAME_THEM}"
            )
    return None


def _plain(name: str) -> str:
    name = re.sub(r"[\W_]", "", name.split(":")[0]).casefold()  # RecBole writes user_id:token
    return name.removesuffix("id") or name


def _from_table(
    rows: list[Row], places: list[int], width: int, time_format: str | None
) -> list[list[str]]:
    if len(set(places)) < 3:
        raise ValueError("--columns must be three different columns")
    if not rows:
        raise ValueError("there are no rows under the header")
    for line, cells in rows:
        if len(cells) <= max(places) or any(cells[width:]):
            raise ValueError(f"line {line} has {len(cells)} fields, where the first has {width}")
        for name, place in zip(NAMES, places, strict=True):
            _check_cell(line, name, cells[place])
    times = parse_times([(line, cells[places[2]]) for line, cells in rows], time_format)
    events = defaultdict(list)
    for (_, cells), time in zip(rows, times, strict=True):
        events[cells[places[0]]].append((time, cells[places[1]]))
    return [[item for _, item in sorted(each, key=lambda e: e[0])] for each in events.values()]


def _from_lines(rows: list[Row]) -> list[list[str]]:
    """A line for each user: the user, then the items."""
    first_line: dict[str, int] = {}
    for line, cells in rows:
        while not cells[-1]:  # a spreadsheet pads short rows
            cells.pop()
        if first_line.setdefault(cells[0], line) != line:
            raise ValueError(
                f"lines {first_line[cells[0]]} and {line} are both of user {cells[0]!r}. Give each "
                f"user one line or, for a table of user, item and time, {NAME_THEM}"
            )
        for index, cell in enumerate(cells):
            _check_cell(line, "item" if index else "user", cell)
    return [row.cells[1:] for row in rows]


def _check_cell(line: int, name: str, cell: str) -> None:
    if cell in MISSING:
        raise ValueError(f"line {line} has no {name}, but {cell!r}; fill it in or delete the line")
    if ROUNDED_ID.fullmatch(cell):
        raise ValueError(
            f"line {line} has the {name} {cell}, which a spreadsheet has rounded; "
            f"export that column as text"
        )
