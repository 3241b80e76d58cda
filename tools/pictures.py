"""Run the notebooks and the guides at full size, and store what they show.

    python tools/pictures.py [FILE ...]

A notebook keeps its outputs. A guide's picture is the figure of the code block above its link.
"""

import ast
import base64
import contextlib
import io
import json
import re
import sys
import tempfile
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from PIL import Image

ROOT = Path(__file__).resolve().parent.parent
BLOCK = re.compile(r"```python\n(.*?)```\n(?:\n!\[[^]]*\]\((pictures/\S+)\))?", re.DOTALL)


def figures() -> list[bytes]:
    """The open figures as small PNG files. They are then closed."""
    files = []
    for number in plt.get_fignums():
        full, small = io.BytesIO(), io.BytesIO()
        plt.figure(number).savefig(full, dpi=90, bbox_inches="tight")
        Image.open(full).convert("RGB").quantize(256).save(small, "png", optimize=True)
        files.append(small.getvalue())
    plt.close("all")
    return files


def outputs_of(code: str, scope: dict[str, Any]) -> list[dict[str, Any]]:
    """Run a cell. As in Jupyter, its last expression is shown unless a semicolon ends it."""
    statements, printed, value = ast.parse(code).body, io.StringIO(), None
    last = statements[-1]
    is_shown = isinstance(last, ast.Expr) and not code.rstrip().endswith(";")
    with contextlib.redirect_stdout(printed):
        exec(compile(ast.Module(statements[: -1 if is_shown else None], []), "cell", "exec"), scope)
        if is_shown:
            value = eval(compile(ast.Expression(last.value), "cell", "eval"), scope)
    shown = [] if value is None else [{"text/plain": repr(value)}]
    shown += [{"image/png": base64.b64encode(file).decode()} for file in figures()]
    stream = {"output_type": "stream", "name": "stdout", "text": printed.getvalue()}
    rich = [{"output_type": "display_data", "data": data, "metadata": {}} for data in shown]
    return [stream] * bool(printed.getvalue()) + rich


def run(path: Path) -> None:
    text, scope = path.read_text(encoding="utf-8"), {"__name__": "__main__"}
    if path.suffix == ".md":
        for code, link in BLOCK.findall(text):
            exec(code, scope)
            files = figures()
            if link:
                (path.parent / link).write_bytes(files[-1])
        return
    notebook = json.loads(text)
    cells = [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]
    for count, cell in enumerate(cells, 1):
        outputs = outputs_of("".join(cell["source"]), scope)
        # The first cell only names the device that ran it.
        cell.update(outputs=outputs if count > 1 else [], execution_count=count)
    path.write_text(json.dumps(notebook, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")


if __name__ == "__main__":
    plt.switch_backend("Agg")
    every = [*ROOT.glob("docs/*.md"), *ROOT.glob("notebooks/*.ipynb")]
    for path in [Path(name).resolve() for name in sys.argv[1:]] or sorted(every):
        print("Running", path.name, flush=True)
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            run(path)
