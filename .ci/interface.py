"""Fail if a program written against the commit given could break: its names, arguments or flags."""

import re
import subprocess
import sys

import griffe

released = sys.argv[1]
old = griffe.load_git("dasflow", ref=released, resolve_aliases=True)
new = griffe.load("dasflow", search_paths=["."], resolve_aliases=True)
problems = [
    breakage.explain()
    for breakage in griffe.find_breaking_changes(old, new)
    # griffe compares the expressions that attributes are set from, which no caller sees.
    if breakage.kind is not griffe.BreakageKind.ATTRIBUTE_CHANGED_VALUE
]

source = subprocess.check_output(["git", "show", f"{released}:dasflow/_cli/commands.py"], text=True)
flags = re.findall(r'add_argument\(\s*"(--[\w-]+)"', source)
flags += [f"--{name.replace('_', '-')}" for name in re.findall(r'^    "(\w+)": \{', source, re.M)]
usage = "".join(
    subprocess.check_output([sys.executable, "-m", "dasflow", *command, "--help"], text=True)
    for command in ([], ["run"])
)
problems += [f"The flag {flag} is gone." for flag in flags if not re.search(rf"{flag}\b", usage)]

print("\n".join(problems) or f"The interface of {released} stands, with its {len(flags)} flags.")
sys.exit(bool(problems))
