"""A hook for mkdocs that makes a page of each notebook, with its stored outputs."""

import base64
import json
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

NOTEBOOKS = Path(__file__).resolve().parent.parent / "notebooks"


def on_files(files: Files, config: Any) -> Files:
    for path in sorted(NOTEBOOKS.glob("*.ipynb")):
        cells, pictures = json.loads(path.read_text(encoding="utf-8"))["cells"], {}
        parts = [_markdown(cells[0], path.stem, pictures), f"[Download the notebook]({path.name})."]
        # The second cell installs dasflow, and sets QUICK.
        parts.append("`QUICK` is true only in the tests. These outputs are from the full size.")
        parts += [_markdown(cell, path.stem, pictures) for cell in cells[2:]]
        if not pictures:
            raise RuntimeError(f"{path.name} has no stored picture. Run `make pictures`.")
        contents = {f"{path.stem}.md": "\n\n".join(parts), path.name: path.read_bytes()} | pictures
        for name, content in contents.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files


def _markdown(cell: dict[str, Any], stem: str, pictures: dict[str, bytes]) -> str:
    source = "".join(cell["source"])
    if cell["cell_type"] != "code":
        return source
    parts = [f"```python\n{source}\n```"]
    for output in cell["outputs"]:
        data = output.get("data", {"text/plain": output.get("text", "")})
        if "image/png" in data:
            name = f"{stem}_{len(pictures)}.png"
            pictures[name] = base64.b64decode("".join(data["image/png"]))
            parts.append(f"![The picture that the code above draws]({name})")
        else:
            parts.append(f"```text\n{''.join(data.get('text/plain', '')).rstrip()}\n```")
    return "\n\n".join(parts)
