"""Element positions from a CSV file, as people and spreadsheets write it."""

import csv
import math
import re
import unicodedata

import numpy as np

from torchcream._files import PathLike, reading
from torchcream._text import decode
from torchcream.errors import FileError

_Rows = list[tuple[int, list[str]]]
_LARGEST_BYTES = 2**24
_METRES_PER = {"": 1.0, "m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6}
_HEADING = re.compile(r"(?:pos(?:ition)?s?[ _]?)?([xyz])(?:[ _/(\[]+([^\W\d]+)[)\]]?)?")
# A spreadsheet's errors, such as #REF! and #N/A, are cells and not comments.
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)|%|sep=|```")
_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.I)
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")


def read_positions(path: PathLike) -> np.ndarray:
    """(N, 3) metres, from one element a row: y alone, or x, y and z, or the columns that a header names."""
    rows = _table(_rows(path))
    if not any(_NUMBER.fullmatch(cell) for _, cells in rows for cell in cells):
        raise FileError(f"{path} holds no positions")
    first = rows[0][1]
    if any(_NUMBER.fullmatch(cell) for cell in first):
        if len(rows) == 1:
            rows = [(rows[0][0], [cell]) for cell in first]
        width, columns = len(rows[0][1]), _unnamed_columns(path, [cells for _, cells in rows])
    else:
        rows = [row for row in rows[1:] if row[1] != first]
        units = [] if any(map(_NUMBER.fullmatch, rows[0][1])) else rows[0][1]
        width, columns, rows = len(first), _columns(path, first, units), [row for row in rows if row[1] != units]
    positions = np.zeros((len(rows), 3))
    for position, (line, cells) in zip(positions, rows, strict=True):
        if len(cells) > width or len(cells) <= max(column for column, _ in columns.values()):
            raise FileError(f"{path}, line {line}: expected {width} columns, found {len(cells)}")
        for axis, (column, metres) in columns.items():
            value = float(cells[column].replace(",", ".")) if _NUMBER.fullmatch(cells[column]) else math.nan
            if not math.isfinite(value):
                raise FileError(f"{path}, line {line}: {cells[column]!r} is not a finite number")
            position[axis] = value * metres
    return positions


def _table(rows: _Rows) -> _Rows:
    """The rows without what a spreadsheet puts around them: titles, totals and an empty margin."""
    rows = [row for row in rows if not _TOTAL.fullmatch(next(filter(None, row[1])))]
    while rows and not any(cells[0] for _, cells in rows):
        rows = [(line, cells[1:]) for line, cells in rows]
    for index, (_, cells) in enumerate(rows):
        if any(_NUMBER.fullmatch(cell) for cell in cells):
            # Text as wide as the numbers under it is a header that we do not know, and not a title.
            return rows[index:] if all(len(title) < len(cells) for _, title in rows[:index]) else rows
        if any(_HEADING.fullmatch(cell.lower()) for cell in cells):
            return rows[index:]
    return rows


def _unnamed_columns(path: PathLike, rows: list[list[str]]) -> dict[int, tuple[int, float]]:
    """For each axis of a table without a header, its column and its unit."""
    width, labels = len(rows[0]), [cells[0] for cells in rows]
    numbered = any(labels == [str(first + row) for row in range(len(rows))] for first in (0, 1))
    if width == 1:
        return {1: (0, 1.0)}
    if width == 4 and (numbered or not any(map(_NUMBER.fullmatch, labels))):
        return {axis: (axis + 1, 1.0) for axis in range(3)}
    if width != 3:
        raise FileError(f"{path} has {width} columns; give y alone, or x, y and z, or add a header such as x,y")
    # If only the first column varies, it can be nothing but x.
    if numbered and len({tuple(cells[1:]) for cells in rows if len(cells) == width}) > 1:
        raise FileError(
            f"{path}: the first column could be row numbers or x in metres; add a header such as n,x,y or x,y,z"
        )
    return {axis: (axis, 1.0) for axis in range(3)}


def _columns(path: PathLike, headings: list[str], units: list[str]) -> dict[int, tuple[int, float]]:
    """For each axis that is named, its column and its unit. `units` is the row of them under the header, if any."""
    columns = {}
    headings = ["y_m"] if [heading.lower() for heading in headings] == ["positions_m"] else headings
    for column, heading in enumerate(headings):
        if heading.lower() in ("in", "ft", "cm", "mm", "um"):
            raise FileError(f"{path}: join the unit {heading!r} to its column's name, as in y_mm")
        if match := _HEADING.fullmatch(heading.lower()):
            axis, unit = "xyz".index(match[1]), _symbol(match[2] or "")
            if units:
                below = _symbol("".join(units[column : column + 1]))
                if below not in _METRES_PER or len({unit, below} - {""}) != 1:
                    raise FileError(
                        f"{path}: the row {units!r} under the header holds no numbers, "
                        f"and gives the column {heading!r} no single unit of m, cm, mm or um"
                    )
                unit = unit or below
            if unit not in _METRES_PER or axis in columns:
                raise FileError(f"{path}: cannot use the column {heading!r}; give x, y and z once, in m, cm, mm or um")
            columns[axis] = (column, _METRES_PER[unit])
    if not columns:
        raise FileError(f"{path}: the header {headings!r} names none of the columns x, y and z")
    return columns


def _symbol(unit: str) -> str:
    """Such as mm, from [mm] or Millimetres."""
    unit = re.sub(r"met(re|er)s?$", "m", unit.lower().strip("()[] "))
    return unit.replace("centi", "c").replace("milli", "m").replace("micro", "u").replace("μ", "u")


def _rows(path: PathLike) -> _Rows:
    """The cells of each line that holds any, with its number."""
    with reading(path, "a table of positions") as source:
        if source.stat().st_size > _LARGEST_BYTES:
            raise FileError(f"{path} is too large for a table of positions")
        text = unicodedata.normalize("NFKC", decode(source.read_bytes()))
        text = text.translate({0x2212: "-", 0x2013: "-", 0x200B: None, 0xFEFF: None, 0x1A: None})
        text = re.sub(r"(?<=\w) +(?=[(\[])", "", text)
        text = re.sub(r"(?i)\b([xyz]) +([cmuμ]?m)\b", r"\1_\2", text)
        lines = [(number, line.strip(" ")) for number, line in enumerate(text.splitlines(), 1)]
        # NumPy writes its header as a comment.
        if lines and re.fullmatch(r"#\s*([xyz]\w*[\s,;]*)+", lines[0][1]):
            lines[0] = (1, lines[0][1].lstrip("# "))
        lines = [(n, line) for n, line in lines if line.strip() and not _COMMENT.match(line)]
        delimiter = _delimiter([line for _, line in lines])
        rows = []
        for number, line in lines:
            cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                rows.append((number, cells))
        return rows


def _delimiter(lines: list[str]) -> str:
    """The mark that most rows of numbers hold. A comma comes last, because it may be a decimal mark."""
    rows = [re.sub(r'"[^"]*"', "", line) for line in lines if re.search(r"\d", line)]
    return next((mark for mark in ";\t|," if 2 * sum(mark in row for row in rows) > len(rows)), " ")
