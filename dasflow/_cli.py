"""The `dasflow` command."""

import argparse
import ast
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax.random as jr
import numpy as np

import dasflow as df


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit code."""
    arguments = _parser().parse_args(argv)
    try:
        _run(arguments)
    except (df.DasflowError, OSError) as error:
        print(f"dasflow: {error}", file=sys.stderr)
        return 1
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="dasflow", description="Non-Gaussian filtering in JAX.")
    commands = parser.add_subparsers(dest="command", required=True)
    run = commands.add_parser("run", help="filter a record, tune the filter, and draw the result")
    run.add_argument("model", help="a named experiment")
    run.add_argument(
        "--filter", help="one of the experiment's labels, or a call such as 'AGM(100, 0.5)'"
    )
    run.add_argument("--tune", nargs="+", metavar="PATH", help="settings, as in filter.bandwidth")
    run.add_argument("--steps", type=int, default=60, help="tuning steps (default: 60)")
    run.add_argument("--seed", type=int, default=0, help="random seed (default: 0)")
    run.add_argument("--output", type=Path, help="a folder to write the results to")
    return parser


def _run(arguments: argparse.Namespace) -> None:
    experiment = _experiment(arguments.model)
    filter, model, ts = _filter(arguments.filter, experiment), experiment.model, experiment.ts
    data_key, key = jr.split(jr.key(arguments.seed))
    truth, ys = experiment.data(key=data_key)
    result = df.assimilate(filter, model, ts, ys, key=key)
    print(
        f"log-likelihood{' before tuning' if arguments.tune else ''}: {result.log_likelihood:.3f}"
    )
    if arguments.tune:
        tuned = df.tune(
            filter, model, ts, ys, params=arguments.tune, steps=arguments.steps, key=key
        )
        result = df.assimilate(tuned.filter, tuned.model, ts, ys, key=key)
        print(f"log-likelihood after tuning: {result.log_likelihood:.3f}")
        for path, value in tuned.params.items():
            print(f"  {path} = {np.array2string(np.asarray(value), precision=4)}")
    if truth is not None:
        print(f"RMSE: {df.scores.rmse(result, truth, burn_in=experiment.burn_in):.4f}")
    if arguments.output:
        arguments.output.mkdir(parents=True, exist_ok=True)
        _draw(experiment, result, truth, ys, arguments.output / "estimate.png")


def _experiment(name: str) -> df.experiments.Experiment:
    known = [n for n in df.experiments.__all__ if n.islower()]
    if name.replace("-", "_") not in known:
        raise df.ArgumentError(f"There is no experiment {name!r}. Choose from {', '.join(known)}.")
    return getattr(df.experiments, name.replace("-", "_"))()


def _filter(text: str | None, experiment: df.experiments.Experiment) -> df.Filter:
    if text is None or text in experiment.filters:
        return experiment.filters[text or next(iter(experiment.filters))]
    try:
        return _build(ast.parse(text.strip(), mode="eval").body)
    except (SyntaxError, TypeError, ValueError) as error:
        raise df.ArgumentError(
            f"--filter {text!r} is neither a label ({', '.join(experiment.filters)}) nor a valid "
            f"call such as 'EnKF(40, inflation=1.05)': {error}"
        ) from None


def _build(node: ast.expr) -> Any:
    """Evaluate literals and calls to dasflow's classes, and nothing else."""
    if isinstance(node, ast.Name):
        node = ast.Call(node, [], [])
    if not isinstance(node, ast.Call):
        return ast.literal_eval(node)
    name = ast.unparse(node.func).removeprefix("df.")
    if name not in df.__all__ or not isinstance(getattr(df, name), type):
        raise ValueError(f"dasflow has no class {name!r}")
    keywords = {str(keyword.arg): _build(keyword.value) for keyword in node.keywords}
    return getattr(df, name)(*map(_build, node.args), **keywords)


def _draw(
    experiment: df.experiments.Experiment, result: df.Result, truth: Any, ys: Any, path: Path
) -> None:
    from matplotlib.figure import Figure

    shown = min(result.mean.shape[1], 3)
    figure = Figure(figsize=(8, 0.6 + 2.3 * shown), layout="constrained")
    observation = experiment.model.observation
    is_direct = type(observation) is df.Observation and observation.operator is None
    for index, ax in enumerate(figure.subplots(shown, 1, sharex=True, squeeze=False)[:, 0]):
        df.plot.estimate(
            result,
            index,
            ys=ys if is_direct else None,
            truth=truth,
            transform=experiment.to_units,
            ax=ax,
        )
        if experiment.names:
            ax.set_ylabel(experiment.names[index])
        ax.label_outer()
    figure.savefig(path, dpi=120)
    print(f"wrote {path}")
