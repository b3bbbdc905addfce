"""Finds users, items and times in the rows of a file."""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Sequence

from examples.recommender.rows import Row, split_rows
from examples.recommender.times import parse_times

logger = logging.getLogger(__name__)

# What a column may be called, in order of preference, less case, punctuation and a final "id".
NAMES = {
    "user": ("user", "u", "customer", "reviewer", "visitor", "member", "account", "session"),
    "item": ("item", "i", "movie", "product", "asin", "article", "book", "isbn", "track", "song"),
    "time": ("timestamp", "unixreviewtime", "datetime", "createdat", "ts", "date", "time"),
}
MISSING = {"", "NA", "N/A", "#N/A", "n/a", "NaN", "nan", "NULL", "null", "None", "<NA>", "\\N"}
ROUNDED_ID = re.compile(r"\d[.,]\d+E\+\d\d")  # what a spreadsheet makes of a long number
RATING = re.compile(r"(\d|10)([.,]\d)?")
NUMBER_LIST = re.compile(r"""[\d\s,;:|\[\]"']*""")
HEADER_WITHIN = 20  # lines; those above it are taken for a title
NAME_THEM = "name them, or number them from 1, with --columns USER ITEM TIME"


def read_histories(
    text: str, columns: Sequence[str] | None, time_format: str | None, by_line: bool
) -> list[list[str]]:
    """Each user's items, oldest first. Equal times keep the order of the file."""
    numbers = [int(each) - 1 for each in columns or () if each.isdecimal()]
    if len(numbers) not in (0, 3):
        raise ValueError("--columns takes three names or three numbers, and no mix of them")
    rows = split_rows(text, lambda cells: None not in _places(cells, None if numbers else columns))
    if by_line:
        return _from_lines(rows)
    if numbers:
        if not all(0 <= place < len(rows[0].cells) for place in numbers):
            raise ValueError(f"--columns must be from 1 to {len(rows[0].cells)}, got {columns}")
        has_header = not _has_digit(rows[0].cells[numbers[2]])
        return _from_table(rows[has_header:], numbers, len(rows[0].cells), time_format)
    if found := _find_header(rows, columns):
        index, places = found
        header = rows[index]
        body = [row for row in rows[index + 1 :] if row.cells != header.cells]  # of joined files
        return _from_table(body, places, len(header.trimmed().cells), time_format)
    if columns is None and (histories := _without_header(rows, time_format)):
        return histories
    wanted = "user, item and time" if columns is None else ", ".join(columns)
    raise ValueError(
        f"found no columns for {wanted} in line {rows[0].line}, {rows[0].cells[:8]}; {NAME_THEM}. "
        f"If each line is one user's items, pass --line-per-user"
    )


def _places(cells: list[str], columns: Sequence[str] | None) -> list[int | None]:
    """Where the user, the item and the time are, if ``cells`` are a header."""
    if columns is not None and set(columns) <= set(cells):
        return [cells.index(each) for each in columns]
    plain = [_plain(cell) for cell in cells]
    wanted = NAMES.values() if columns is None else [(_plain(each),) for each in columns]
    return [next((plain.index(name) for name in names if name in plain), None) for names in wanted]


def _plain(name: str) -> str:
    name = re.sub(r"[\W_]", "", name.split(":")[0]).casefold()  # RecBole writes user_id:token
    return name.removesuffix("id") or name


def _find_header(rows: list[Row], columns: Sequence[str] | None) -> tuple[int, list[int]] | None:
    for index, row in enumerate(rows[:HEADER_WITHIN]):
        places = _places(row.cells, columns)
        found, plain = [each for each in places if each is not None], [*map(_plain, row.cells)]
        if len(found) == 3 and columns is None:
            for name in (plain[each] for each in found if plain.count(plain[each]) > 1):
                raise ValueError(f"line {row.line} has two columns for {name!r}; {NAME_THEM}")
            has_day = any(name.endswith(("date", "day")) for name in plain)
            if has_day and "time" in plain and plain[found[2]] in ("date", "time"):
                raise ValueError("date and time are two columns; join them, or pick with --columns")
        if len(found) == 3 or (len(found) == len(row.cells) == 2 and places[2] is None):
            return index, found
        if len(found) == 2 and columns is None:
            raise ValueError(
                f"the header in line {row.line}, {row.cells}, has no column for the "
                f"{list(NAMES)[places.index(None)]}; if the three have other names, {NAME_THEM}"
            )
    return None


def _without_header(rows: list[Row], time_format: str | None) -> list[list[str]] | None:
    """Rows of one width are a table, and rows of many are each a user."""
    users_repeat = len({row.cells[0] for row in rows}) < len(rows)
    widths = {len(row.trimmed().cells) for row in rows}
    width, last = len(rows[0].cells), rows[0].cells[-1]
    if users_repeat and len(widths) <= 2 and width in (2, 3, 4) and _has_digit(last):
        if width == 2:
            return _from_table(rows, [0, 1], width, time_format)
        if all(RATING.fullmatch(row.cells[-1]) for row in rows):
            raise ValueError(f"the last column holds ratings, not times; if one does, {NAME_THEM}")
        logger.warning("There is no header, so columns 1, 2 and %d are user, item and time", width)
        return _from_table(rows, [0, 1, width - 1], width, time_format)
    lengths = {len(row.cells) for row in _user_lines(rows)}
    return _from_lines(rows) if len(lengths) > 1 + users_repeat else None


def _from_table(
    rows: list[Row], places: list[int], width: int, time_format: str | None
) -> list[list[str]]:
    """``places`` are those of the user, the item and any time."""
    if len(set(places)) < len(places):
        raise ValueError("--columns must be three different columns")
    if not rows:
        raise ValueError("there are no rows under the header")
    usual = max(width, Counter(len(row.cells) for row in rows).most_common(1)[0][0])
    for line, cells in rows:
        if len(cells) != usual or any(cells[width:]):
            raise ValueError(
                f"line {line} has {len(cells)} fields, where the first has {width}; give every "
                f"column a name and a field, and put quotes around a field that has the separator"
            )
        for name, place in zip(NAMES, places, strict=False):
            _check_cell(line, name, cells[place])
    if len(places) == 2:
        logger.warning("There are no times, so the rows are taken to be in time order")
        times = [row.line for row in rows]
    else:
        times = parse_times([(line, cells[places[2]]) for line, cells in rows], time_format)
    events = defaultdict(list)
    for (_, cells), time in zip(rows, times, strict=True):
        events[cells[places[0]]].append((time, cells[places[1]]))
    return [[item for _, item in sorted(each, key=lambda e: e[0])] for each in events.values()]


def _user_lines(rows: list[Row]) -> list[Row]:
    """Less any header. Numbers may have any mix of separators, as in ``7: [10, 20]``."""
    rows = rows[_plain(rows[0].cells[0]) in NAMES["user"] :]
    joined = [Row(line, [" ".join(cells)]) for line, cells in rows]
    if all(NUMBER_LIST.fullmatch(row.cells[0]) and _has_digit(row.cells[0]) for row in joined):
        return [Row(line, re.findall(r"\d+", cells[0])) for line, cells in joined]
    return [row.trimmed() for row in rows]


def _from_lines(rows: list[Row]) -> list[list[str]]:
    """A line for each user: the user, then the items."""
    rows, first_line = _user_lines(rows), dict[str, int]()
    for line, cells in rows:
        if first_line.setdefault(cells[0], line) != line:
            raise ValueError(
                f"lines {first_line[cells[0]]} and {line} are both of user {cells[0]!r}. Give each "
                f"user one line or, for a table of user, item and time, {NAME_THEM}"
            )
        for index, cell in enumerate(cells):
            _check_cell(line, "item" if index else "user", cell)
    for _, (user, *items) in rows[:1]:
        logger.warning("Each line is one user: the first is %r, beginning with %s", user, items[:3])
    return [row.cells[1:] for row in rows]


def _has_digit(text: str) -> bool:
    return any(map(str.isdigit, text))


def _check_cell(line: int, name: str, cell: str) -> None:
    if cell in MISSING:
        raise ValueError(f"line {line} has no {name}, but {cell!r}; fill it in or delete the line")
    if ROUNDED_ID.fullmatch(cell):
        raise ValueError(
            f"line {line} has the {name} {cell}, which a spreadsheet has rounded; "
            f"export that column as text"
        )
