"""What the usual names of columns say about their roles."""

import re

from ..tables import TIME_NAME

# The parts of a date, with the longest first. "mm" and "mn" are minutes only after an hour.
_PARTS = {
    "year": "year|yr|yyyy|yy|y",
    "month": "month|mon|mth|mo|mm|mn|m",
    "day": "day|dd|dy|da|d|day of month",
    "day_of_year": "doy|ddd|yday|jday|jd|julian( ?day)?|day ?of ?(the )?year|year ?day",
    "hour": "hour|hr|hh",
    "clock": "hh ?mm( ?ss)?|hrmn|hour ?min(ute)?",
    "minute": "minute|min|mi|mm|mn|nn",
    "second": "second|sec|ss",
}
_STATION = "(stations?|stn|site|location|gauge|buoy|city|country|platform|sensor|subject|patient)"
_NUMBER = "id|no|nr|number|code"
_ROLES = {
    "date": r"(.* )?(date|datum|date ?time|time ?stamp)( (utc|gmt|lst|local|start|end))?"
    r"|yyyy ?mm( ?dd)?( ?hh)?( ?mm)?|time (utc|gmt)",
    "decimal year": r"(dec(imal)?|frac(tion(al)?)?) ?(year|yr|date)|(year|date) "
    r"?(dec|frac)\w*|decimal",
    "age": r"(.* )?(k?yrs?|years?|ka|kyr|ma|cal) ?(bp|b2k)( .*)?|(.* )?before (the )?present.*"
    r"|(\w+ )?age( .*)?|agebp",
    "station": rf"{_STATION}( ?({_NUMBER}|name))?|.* station (id|number|name)",
    "station number": rf"stations?|stn|site|subject|patient|(.* )?{_STATION} ?({_NUMBER})",
    "identifier": r"id|.* id|record|rec ?no|wban|usaf|wmo|name|.* code|eor",
    "place": r"lat(itude)?|lon(g(itude)?)?|elev(ation)?|alt(itude)?",
    "flag": r".* (qc|attributes)|(.* )?flags?( \w+)?|quality|qual|qc( \w+)?|qn( \w+)?",
    "remark": r".* (cd|quality|qual)|quality .*",  # a flag, if it holds no numbers
    "week": r"(iso ?)?(week|wk)( .*)?",
    "epiweek": r"epi ?(week|wk)( .*)?",
    "quarter": "quarter|qtr|q",
    "season": "season|pentad|dekad|semester",
}


def plain(name: str) -> str:
    """In lower case, without its unit, and with spaces between its words."""
    name = "id" if name == "#" else re.sub(r"\s*[(\[].*", "", name) or name
    return " ".join(re.split(r"[\W_]+", name.lower())).strip()


def is_a(name: str, role: str) -> bool:
    """Whether a name suits a role, or a part of a time."""
    if role == "age":  # often it is the unit that tells
        return bool(re.fullmatch(_ROLES[role], plain(re.sub(r"[()\[\]]", " ", name))))
    pattern = _ROLES.get(role) or rf"({_PARTS[role]})( (utc|gmt|lst|local))?"
    return bool(re.fullmatch(pattern, plain(name)))


def is_of_time(name: str) -> bool:
    """Whether the name shows that its row is a header."""
    roles = ("date", "decimal year", "age", *_PARTS)
    return bool(TIME_NAME.fullmatch(name)) or (len(name) > 1 and any(is_a(name, r) for r in roles))


def is_period(name: str) -> bool:
    return any(is_a(name, role) for role in ("week", "epiweek", "quarter", "season"))


def is_flag(name: str) -> bool:
    return is_a(name, "flag") or is_a(name, "remark")
