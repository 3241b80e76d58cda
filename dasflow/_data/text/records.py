"""Which of a file's lines are records."""

import re

from ..._errors import warn
from .cells import is_data, is_value
from .header import Header
from .lines import WHITESPACE, WORD, Lines, split

_DIGIT = re.compile(r"\d")


def record_lines(lines: Lines, header: Header) -> dict[int, str]:
    """From the first record to the last, less the lines that have no digit."""
    first = header.records[0]
    kept = lines.plain.copy()
    for number in lines.worded:
        if not _DIGIT.search(kept[number]) and kept[number].count('"') % 2 == 0:
            del kept[number]
    for number in range(first[0].line):
        kept.pop(number, None)
    place = next(k for k, cell in enumerate(first) if is_value(cell.text))
    for number in list(kept)[:0:-1]:
        row = next(split([(number, kept[number])], lines.delimiter))
        text = row[place].text if place < len(row) else "no cell"
        values = sum(is_value(cell.text) for cell in row)
        words = sum(not is_data(cell.text) for cell in row)
        is_prose = lines.delimiter == WHITESPACE and (
            len(row) == 1 or words > values + 1 + len(first) // 2
        )
        is_timed = is_data(text) or (text[0].isdigit() and values > 0)
        is_whole = len(row) >= len(first) and all(is_data(c.text) for c in row[: len(first)])
        if is_whole or (is_timed and not is_prose) or kept[number].count('"') % 2:
            break
        if values and 2 * values >= len(first) - 1 and not is_prose:
            warn(f"Line {number}, {kept[number][:40]!r}, has no time, so it was left out.")
        del kept[number]
    return kept


def aligned(text: str, full: str) -> str | None:
    """A row of fixed widths with NA for its blanks. None unless it lines up with the `full` one."""
    ends = [word.end() for word in WORD.finditer(full)]
    words = {word.end(): word[0] for word in WORD.finditer(text)}
    if "  " not in full or not set(words) <= set(ends):
        return None
    return " ".join(words.get(end, "NA") for end in ends)
