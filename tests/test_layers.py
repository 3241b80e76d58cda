"""Imports run one way, and importing changes nothing."""

import ast
import graphlib
import importlib.util
import subprocess
import sys
from pathlib import Path

import dasflow

ROOT = Path(dasflow.__file__).parent
LAYERS = [
    "_errors",
    "_compat",
    "_files",
    "_jax",
    "_arguments",
    "_numerics",
    "_data",
    "_structures",
    "_space",
    "_timeline",
    "_solvers",
    "_measurements",
    "_distributions",
    "_model",
    "systems",
    "_filters",
    "_workflows",
    "scores",
    "experiments",
    "_io",
    "plot",
    "_diagnose",
]


def imports():
    """For each module below the command line, the package's modules that it imports."""
    names = {
        path: ".".join(path.relative_to(ROOT.parent).with_suffix("").parts)
        for path in ROOT.rglob("*.py")
    }
    modules = {name.removesuffix(".__init__") for name in names.values()}
    graph = {}
    for path, name in names.items():
        if name.split(".")[1] in ("__init__", "__main__", "_cli"):
            continue
        found = graph.setdefault(name.removesuffix(".__init__"), set())
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = importlib.util.resolve_name(
                    "." * node.level + (node.module or ""), name.rpartition(".")[0]
                )
                found |= {
                    f"{base}.{a.name}" if f"{base}.{a.name}" in modules else base
                    for a in node.names
                }
    return graph


def test_each_layer_imports_only_earlier_ones_and_there_is_no_cycle():
    graph = imports()
    for module, others in graph.items():
        for other in others:
            assert LAYERS.index(other.split(".")[1]) <= LAYERS.index(module.split(".")[1]), (
                module,
                other,
            )
    graphlib.TopologicalSorter(graph).prepare()


def test_import_starts_no_backend_and_loads_no_edge_library():
    code = """
import os, sys, jax
before = dict(os.environ)
import dasflow
assert not {"pandas", "xarray", "matplotlib"} & set(sys.modules)
assert dict(os.environ) == before and not jax.config.jax_enable_x64
jax.config.update("jax_num_cpu_devices", 3)  # an error once a backend has started
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
