"""Rows of fixed widths, in which a cell may be blank or touch the next."""

import re

from .lines import WORD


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
