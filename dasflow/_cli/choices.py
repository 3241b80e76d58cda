"""Turn the command line's words into experiments and filters."""

import ast
import dataclasses
import inspect
import runpy
import sys
import traceback
from pathlib import Path
from typing import Any

import numpy as np

import dasflow as df


def experiments() -> dict[str, Any]:
    return {n: getattr(df.experiments, n) for n in df.experiments.__all__ if n.islower()}


def filters() -> dict[str, Any]:
    exported = {name: getattr(df, name) for name in df.__all__}
    classes = {name: x for name, x in exported.items() if isinstance(x, type)}
    return {
        n: c for n, c in classes.items() if issubclass(c, df.Filter) and not inspect.isabstract(c)
    }


def experiment_of(text: str) -> df.experiments.Experiment:
    """A named experiment, a call of one, or the model in a Python file."""
    if text.endswith(".py"):
        return _from_file(Path(text))
    name, bracket, rest = text.partition("(")
    if name.replace("-", "_") not in experiments():
        raise df.ArgumentError(
            f"There is no experiment {name!r}. Give a .py file, or a name from `dasflow list`."
        )
    return _evaluated(name.replace("-", "_") + bracket + rest, experiments(), "MODEL")


def filter_of(text: str | None, experiment: df.experiments.Experiment) -> df.Filter:
    """One of the experiment's labels, or a call of a filter."""
    if text is None or text in experiment.filters:
        return experiment.filters[text or next(iter(experiment.filters))]
    classes = {name: getattr(df, name) for name in df.__all__ if name[0].isupper()}
    labels = f"--filter (or a label: {', '.join(experiment.filters)})"
    return _evaluated(text, classes | {"range": range}, labels)


def _evaluated(text: str, known: dict[str, Any], what: str) -> Any:
    """Evaluate literals and calls of what is known, and nothing else."""

    def build(node: ast.expr) -> Any:
        node = ast.Call(node, [], []) if isinstance(node, ast.Name) else node
        if not isinstance(node, ast.Call):
            return ast.literal_eval(node)
        name = ast.unparse(node.func).removeprefix("df.")
        if name not in known:
            raise ValueError(f"dasflow has no class {name!r}")
        return known[name](
            *map(build, node.args), **{str(k.arg): build(k.value) for k in node.keywords}
        )

    try:
        return build(ast.parse(text.strip(), mode="eval").body)
    except (SyntaxError, TypeError, ValueError) as error:
        raise df.ArgumentError(f"{text!r} is not a valid call for {what}: {error}") from None


def _from_file(path: Path) -> df.experiments.Experiment:
    path.stat()
    sys.path.insert(0, str(path.resolve().parent))
    try:
        names = runpy.run_path(str(path))
    except Exception as error:
        raise df.ArgumentError(located(error, path)) from None
    finally:
        sys.path.pop(0)
    if not isinstance(names.get("model"), df.Model):
        raise df.ArgumentError(f"{path} must define `model`, a dasflow.Model.")
    filters = {"default": names.get("filter", df.MixtureFilter(100))}
    experiment = df.experiments.Experiment(names["model"], names.get("ts", np.empty(0)), filters)
    return dataclasses.replace(experiment, ys=names.get("ys"))


def located(error: Exception, path: Path) -> str:
    """One line that says where in the user's file the error came from."""
    frames = [f for f in traceback.extract_tb(error.__traceback__) if Path(f.filename) == path]
    line = f", line {frames[-1].lineno}" if frames else ""
    return f"{path}{line}: {type(error).__name__}: {(str(error).splitlines() or [''])[0]}"
