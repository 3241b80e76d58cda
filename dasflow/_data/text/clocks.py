"""Times of day and time zones, as seconds."""

import re

import numpy as np

from .cells import Cell

_MARKED = re.compile(r"(\d+)[:.h]([0-5]\d)(?:[:.]([0-5]\d(?:[.,]\d*)?))?")
_DIGITS = re.compile(r"(\d{1,6})(\.0)?")
_IN_UTC = re.compile(r" ?(UTC|GMT|Z)$")
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([-+]?)(\d\d?)(?::?([0-5]\d))?")
# Hours ahead of UTC. CST and AST are the North American ones.
ZONES = {
    "UTC": 0,
    "GMT": 0,
    "WET": 0,
    "WEST": 1,
    "BST": 1,
    "CET": 1,
    "CEST": 2,
    "EET": 2,
    "EEST": 3,
}
ZONES |= {"AST": -4, "ADT": -3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6}
ZONES |= {"PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10}
ZONES |= {"AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}


def clock_seconds(cells: list[Cell], is_duration: bool = False) -> np.ndarray:
    """From 18:30, 18.30.00, 1830 or 183000. Without marks, the longest tells if seconds follow."""
    texts = [_IN_UTC.sub("", cell.text) for cell in cells]
    plain = [_DIGITS.fullmatch(text) for text in texts]
    width = 6 if any(found and len(found[1]) > 4 for found in plain) else 4
    seconds = []
    for cell, text, digits in zip(cells, texts, plain, strict=True):
        if digits and not is_duration:
            text = ":".join(re.findall("..", digits[1].zfill(width)))
        if not (found := _MARKED.fullmatch(text)):
            raise cell.error("is no time of day. Give `date_format`, as for strptime.")
        rest = float((found[3] or "0").replace(",", "."))
        seconds.append(3600 * int(found[1]) + 60 * int(found[2]) + rest)
        if seconds[-1] >= 25 * 3600 and not is_duration:
            raise cell.error("is no time of day. Check `time`.")
    return np.array(seconds)


def zone_seconds(cell: Cell) -> float:
    """How far a zone is ahead of UTC."""
    if cell.text.upper() in ZONES:
        return 3600 * ZONES[cell.text.upper()]
    if not (found := _OFFSET.fullmatch(cell.text)) or int(found[2]) > 14:
        raise cell.error("is no time zone like EST or +02:00.")
    return (-1 if found[1] == "-" else 1) * (3600 * int(found[2]) + 60 * int(found[3] or 0))


def is_afternoon(cell: Cell) -> bool:
    if cell.text.upper() not in ("AM", "PM"):
        raise cell.error("is neither AM nor PM. Check `time`.")
    return cell.text.upper() == "PM"
