"""The reader's options on the command line."""

import inspect

import pytest

import dasflow as df
from dasflow._cli import commands


def options(flags):
    return commands._reading_options(commands._parser().parse_args(["run", "m", *flags.split()]))


def test_each_option_has_a_flag():
    assert {"path", *commands._READING} == set(inspect.signature(df.read_observations).parameters)


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--time year=Jahr --time week=1", {"time": {"year": "Jahr", "week": 1}}),
        ("--time a=b --time 1", {"time": ["a=b", 1]}),
        ("--no-time --no-header --no-by", {"time": False, "header": False, "by": False}),
        ("--header 3 --lines 5 end", {"header": 3, "lines": [5, None]}),
        ("--names t 10", {"names": ["t", "10"]}),
    ],
)
def test_flags_become_options(flags, expected):
    assert options(flags) == expected


def test_parts_and_plain_columns_do_not_mix():
    with pytest.raises(df.ArgumentError, match="a part of its own"):
        options("--time year=Jahr --time Monat")
