"""Which of a layout's lines are records, and those of fixed widths with blank cells."""

import itertools
import re

from ..layout import Layout
from .cells import FLAGS, Row, is_missing, is_value
from .lines import WORD, Lines

_DIGIT = re.compile(r"\d")


def record_lines(lines: Lines, layout: Layout) -> dict[int, str]:
    """The layout's lines, less comments and those without a digit."""
    first, last = layout.lines
    kept = lines.plain.copy()
    end = max(next(reversed(kept), 0), next(reversed(lines.empty), 0))
    for number in itertools.chain(range(min(first, end + 1)), range((last or end) + 1, end + 1)):
        kept.pop(number, None)
    if layout.time is False and kept:
        # Where the rows count the time, an empty one is a gap. In one column, so is a blank line.
        is_single = all(len(lines.row(k)) == 1 for k in itertools.islice(kept, 20))
        gaps = {
            k: "NA"
            for k, text in lines.empty.items()
            if first <= k <= (last or next(reversed(kept))) and (is_single or text.strip(" "))
        }
        return dict(sorted((kept | gaps).items()))
    for number in lines.worded:
        if not _DIGIT.search(kept.get(number, "0")) and kept[number].count('"') % 2 == 0:
            del kept[number]
    return kept


def is_note(row: Row, counts_rows: bool) -> bool:
    is_gap = counts_rows and (not row or any(c.text and is_missing(c.text) for c in row))
    is_gap |= counts_rows and len(row) > 1 and not row[-1].text
    return not is_gap and not any(is_value(cell.text.rstrip(FLAGS)) for cell in row)


def aligned(text: str, full: str) -> str | None:
    """The row with NA for its blanks. None unless it lines up with the `full` one."""
    ends = [word.end() for word in WORD.finditer(full)]
    if "  " not in full or not {word.end() for word in WORD.finditer(text)} <= set(ends):
        return None
    cells = []
    for start, end in zip([0, *ends], ends, strict=False):
        cell = text[start:end]
        # Stars and a minus sign can fill a column. Digits that do may belong to the one before.
        touches = start > 0 and text[start - 1 : start].strip() and cell[:1].strip()
        if touches and not re.fullmatch(r"\*+|-[\d.]+", cell):
            return None
        cells.append(cell.strip() if cell.strip(" \t*") else "NA")
    return " ".join(cells)
