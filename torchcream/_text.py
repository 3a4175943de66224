"""Text as people write it, and text for a terminal or a spreadsheet."""

import codecs
import math
import re
from collections.abc import Sequence
from itertools import groupby


def printable(text: str) -> str:
    """`text` with control characters spelt out, so that a name from a file cannot drive the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else c.encode("unicode_escape").decode() for c in text)


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """A table with right-aligned columns."""
    cells = [[printable(cell).replace("\n", " ") for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)).rstrip() for row in cells)


def spreadsheet_safe(text: str) -> str:
    """`text` on one line, behind an apostrophe if a spreadsheet would take it for a formula."""
    line = printable(text).replace("\n", " ")
    return "'" + line if line.lstrip().startswith(("=", "+", "-", "@")) else line


def counted(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number} {noun}s"


def band_text(low_hz: float, high_hz: float) -> str:
    """Such as "2.399516 to 2.400484 GHz"."""
    scale, unit = next((it for it in ((1e9, "GHz"), (1e6, "MHz"), (1e3, "kHz")) if high_hz >= it[0]), (1, "Hz"))
    ends = dict.fromkeys(f"{end_hz / scale:.7g}" for end_hz in (low_hz, high_hz))
    return f"{' to '.join(ends)} {unit}"


def natural_order(name: str) -> list[str | int]:
    """A sorting key that puts ch2 before ch10."""
    return [int(piece) if index % 2 else piece for index, piece in enumerate(re.split(r"(\d+)", name.lower()))]


def decode(data: bytes) -> str:
    """The text of a file in UTF-8, UTF-16 or Windows' Western code page."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    if b"\0" in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def prefixed(value: float, unit: str, digits: int) -> str:
    """Such as "36.7 kHz" or "12 ns"."""
    value = float(f"{value:.{digits}g}")
    scale, prefix = prefix_of(value)
    return f"{value / scale:.{max(3, digits)}g} {prefix}{unit}"


def prefix_of(value: float) -> tuple[float, str]:
    """The power of 1,000 that suits a value, and its letter."""
    power = max(-4, min(4, math.floor(math.log10(abs(value) or 1) / 3)))
    return 1000.0**power, "pnµm kMGT"[power + 4].strip()


def runs_text(numbers: Sequence[int], most_runs: int | None = None) -> str:
    """Ascending numbers as "0-3,7"."""
    runs = [[number for _, number in run] for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])]
    texts = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    return ",".join(texts[:most_runs] + ["…"] * (len(texts) > len(texts[:most_runs])))
