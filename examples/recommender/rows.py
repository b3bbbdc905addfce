"""Splits delimited text into rows of cells."""

import csv
import io
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

DELIMITERS = ("\t", "::", ";", ",", "|", " ")
SAMPLE_LINES = 200


class Row(NamedTuple):
    line: int
    cells: list[str]

    def trimmed(self) -> "Row":
        """Without the empty cells that a spreadsheet pads a short row with."""
        last = max(index for index, cell in enumerate(self.cells) if cell)
        return Row(self.line, self.cells[: last + 1])


def split_rows(text: str, is_header: Callable[[list[str]], bool]) -> list[Row]:
    """The rows with any content. The delimiter is one that gives a header, or else even rows."""
    if text.lstrip().startswith(("{", "[{", "[\n", "<")):
        raise ValueError("this looks like JSON or XML; save user, item and time as CSV")
    lines = io.StringIO(text.rstrip("\x1a"), newline=None).readlines()

    def merit(delimiter: str) -> tuple[bool, ...]:
        rows = _split(lines[:SAMPLE_LINES], delimiter, strict=False)
        widths = Counter(len(row.cells) for row in rows)
        splits_most = 2 * widths[1] < len(rows)
        has_header = any(is_header(row.cells) for row in rows)
        # Spaces are the last resort, since they occur inside dates and titles.
        return has_header and splits_most, splits_most, delimiter != " ", len(widths) == 1

    if not (rows := _split(lines, max(DELIMITERS, key=merit), strict=True)):
        raise ValueError("every row is empty")
    return rows


def _split(lines: list[str], delimiter: str, strict: bool) -> list[Row]:
    split: list[Row] = []
    if delimiter in ("::", " ", "\t"):  # whose writers seldom escape quotes
        for number, line in enumerate(lines, 1):
            cells = line.split(None if delimiter == " " else delimiter)
            split.append(Row(number, [_unquoted(cell.strip()) for cell in cells]))
    else:
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
        try:
            split.extend(Row(reader.line_num, cells) for cells in reader)
        except csv.Error:
            if strict:
                raise ValueError(
                    f"line {split[-1].line + 1 if split else 1} opens a quote that does not close "
                    f'where its field ends; close it, and write a quote inside a field as ""'
                ) from None
    rows = [Row(line, [cell.strip().lstrip("\ufeff") for cell in cells]) for line, cells in split]
    return [row for row in rows if any(row.cells)]


def _unquoted(cell: str) -> str:
    return cell[1:-1] if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell
