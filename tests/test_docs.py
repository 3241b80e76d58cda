"""Run the code in the README, the manual and the notebooks, in float32 as on Colab."""

import json
import re
import sys
from importlib.machinery import PathFinder
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import dasflow as df

ROOT = Path(__file__).parent.parent
EXTRAS = ("blackjax", "exponax", "iris_sample_data", "numpyro")


def code_of(path):
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".md":
        return re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    return ["".join(c["source"]) for c in json.loads(text)["cells"] if c["cell_type"] == "code"]


PAGES = [
    ROOT / "README.md",
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("notebooks/*.ipynb")),
]


@pytest.mark.parametrize("path", [p for p in PAGES if code_of(p)], ids=lambda path: path.name)
def test_page_runs_and_its_results_are_sound(path, float32, tmp_path, monkeypatch):
    for name in EXTRAS:  # or a notebook would install it
        if f"import {name}" in "".join(code_of(path)):
            pytest.importorskip(name)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DASFLOW_QUICK", "1")
    scope = {"__name__": "__main__"}
    for block in code_of(path):
        exec(compile(block, path.name, "exec"), scope)
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")
    assert all(value.ok for value in scope.values() if isinstance(value, df.Result))


def test_reference_lists_every_public_name():
    listed = re.findall(r"::: dasflow\.(\w+)", (ROOT / "docs/api.md").read_text(encoding="utf-8"))
    assert sorted(listed) == sorted(df.__all__)


FIRST_CELLS = {code_of(path)[0] for path in PAGES if path.suffix == ".ipynb"}


@pytest.mark.parametrize("source", ["", "dasflow_jax.whl"])
def test_first_cell_installs_without_typing_and_names_the_device(
    source, tmp_path, monkeypatch, capsys
):
    """Beside a clone named `dasflow`, which Python takes for a package. pip is a mock."""
    (cell,) = FIRST_CELLS
    (tmp_path / "dasflow/dasflow").mkdir(parents=True)
    (tmp_path / "dasflow/dasflow/py.typed").touch()
    commands = []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "dasflow", df)
    monkeypatch.setattr(
        "importlib.util.find_spec", lambda name: PathFinder.find_spec(name, [str(tmp_path)])
    )
    monkeypatch.setattr("subprocess.check_call", commands.append)
    exec(cell.replace('SOURCE = ""', f"SOURCE = {source!r}"), {})
    assert [command[-1] for command in commands] == [source or str(tmp_path / "dasflow")]
    assert "cpu" in capsys.readouterr().out
