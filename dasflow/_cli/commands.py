"""`dasflow run`, `dasflow list` and `dasflow demo`."""

import argparse
import json
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.random as jr
import numpy as np

import dasflow as df

from .._compat import enable_x64
from .._data.layout import PARTS
from . import choices
from .cache import cached_compiling
from .demo import run_demo


def _name_or_position(text: str) -> str | int:
    return int(text) if text.isdigit() else text


def _time_column(text: str) -> Any:
    """A column, or a part of the time and its column."""
    part, is_pair, column = text.partition("=")
    return (
        {part: _name_or_position(column)} if is_pair and part in PARTS else _name_or_position(text)
    )


def _line_or_end(text: str) -> int | None:
    return None if text == "end" else int(text)


# The options of `read_observations`.
_READING: dict[str, dict[str, Any]] = {
    "time": {
        "type": _time_column,
        "action": "append",
        "help": "a column of the time, or a part and its column, as in year=Jahr. Repeat it for "
        "several",
    },
    "header": {"type": int, "metavar": "LINE", "help": "the header's line, counted from 1"},
    "names": {"nargs": "+", "help": "a name for each column of the file"},
    "lines": {
        "type": _line_or_end,
        "nargs": 2,
        "metavar": ("FIRST", "LAST"),
        "help": "the lines of the data. LAST may be 'end'",
    },
    "by": {"type": _name_or_position, "action": "append", "help": "the column of the stations"},
    "months": {
        "action": argparse.BooleanOptionalAction,
        "help": "there is a column for each month",
    },
    "ages": {
        "action": argparse.BooleanOptionalAction,
        "help": "the times are ages before the present",
    },
    "flags": {"help": "characters to take off the ends of numbers"},
    "calendar": {"help": "a climate model's calendar, such as 360_day"},
    "columns": {
        "type": _name_or_position,
        "nargs": "+",
        "help": "the columns to read, in the observation's order",
    },
    "missing": {"nargs": "+", "help": "more spellings of 'no value'"},
    "repeated": {"choices": ("first", "last", "mean"), "help": "what to keep at a repeated time"},
    "dayfirst": {"action": argparse.BooleanOptionalAction, "help": "01/02/2024 is in February"},
    "date_format": {"help": "the dates' format, as for strptime"},
    "decimal": {"help": "the decimal mark"},
    "delimiter": {"help": "the character between cells"},
    "encoding": {"help": "the text's encoding"},
    "sheet": {"type": _name_or_position, "help": "the workbook's sheet"},
}
# Those that can also be False.
_ABSENT = {
    "time": "no column holds times: number the rows from 0",
    "header": "no line names the columns",
    "by": "the table is one series",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit code."""
    arguments = _parser().parse_args(argv)
    if arguments.command == "list":
        for title, items in (
            ("Filters", choices.filters()),
            ("Experiments", choices.experiments()),
        ):
            print(
                title,
                *(f"  {k:22} {v.__doc__.splitlines()[0]}" for k, v in items.items()),
                sep="\n",
            )
        return 0
    try:
        if arguments.command == "demo":
            with cached_compiling():
                run_demo(arguments.output)
            return 0
        with enable_x64(not arguments.float32), cached_compiling(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(
                f"dasflow: {message}", file=sys.stderr
            )
            _run(arguments)
    except (df.DasflowError, OSError) as error:
        print(f"dasflow: {error}", file=sys.stderr)
        return 1
    except Exception as error:
        if not getattr(arguments, "model", "").endswith(".py"):
            raise
        print(f"dasflow: {choices.located(error, Path(arguments.model))}", file=sys.stderr)
        return 1
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="dasflow", description="Non-Gaussian filtering in JAX.")
    parser.add_argument("--version", action="version", version=f"dasflow {df.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("list", help="show the filters and the named experiments")
    demo = commands.add_parser("demo", help="find a real robot from its radio ranges")
    demo.add_argument("--output", type=Path, default="output", help="a folder for the picture")
    run = commands.add_parser("run", help="filter a record, tune the filter, and draw the result")
    run.add_argument(
        "model",
        metavar="MODEL",
        help="a named experiment such as nile or 'lorenz96(cycles=500)', or a Python file that "
        "defines `model`, and may define `filter`, `ts` and `ys`",
    )
    run.add_argument("--data", type=Path, help="a file of observations, in the model's own units")
    run.add_argument(
        "--filter", help="one of the experiment's labels, or a call such as 'AGM(100, 0.5)'"
    )
    run.add_argument("--tune", nargs="+", metavar="PATH", help="settings, as in filter.bandwidth")
    run.add_argument(
        "--steps", type=int, help="the most tuning steps (default: until it converges)"
    )
    run.add_argument("--seed", type=int, default=0, help="random seed (default: 0)")
    run.add_argument("--float32", action="store_true", help="compute in single precision")
    run.add_argument("--output", type=Path, help="a folder to write the results to")
    reading = run.add_argument_group("reading --data, where the file does not make it clear")
    for name, options in _READING.items():
        group = reading.add_mutually_exclusive_group() if name in _ABSENT else reading
        group.add_argument(f"--{name.replace('_', '-')}", **options)
        if name in _ABSENT:
            group.add_argument(
                f"--no-{name}", dest=name, action="store_const", const=False, help=_ABSENT[name]
            )
    return parser


def _reading_options(arguments: argparse.Namespace) -> dict[str, Any]:
    given = {name: value for name in _READING if (value := getattr(arguments, name)) is not None}
    pairs = [each for each in given.get("time") or () if isinstance(each, dict)]
    if pairs:
        parts = {part: column for pair in pairs for part, column in pair.items()}
        if len(parts) < len(given["time"]):
            raise df.ArgumentError("Give each --time a part of its own, as in year=Jahr, or none.")
        given["time"] = parts
    return given


def _run(arguments: argparse.Namespace) -> None:
    experiment = choices.experiment_of(arguments.model)
    filter, model = choices.filter_of(arguments.filter, experiment), experiment.model
    if arguments.output:
        arguments.output.mkdir(parents=True, exist_ok=True)
    data_key, key = jr.split(jr.key(arguments.seed))
    if arguments.data:
        ys: Any = df.read_observations(arguments.data, **_reading_options(arguments))
        ts, truth = ys.times, None
    elif len(experiment.ts) == 0:
        raise df.ArgumentError(f"Give --data, or define the times `ts` in {arguments.model}.")
    else:
        ts, (truth, ys) = experiment.ts, experiment.data(key=data_key)

    result, tuned = df.assimilate(filter, model, ts, ys, key=key), None
    print(
        f"log-likelihood{' before tuning' if arguments.tune else ''}: {result.log_likelihood:.3f}"
    )
    if arguments.tune:
        tuned = df.tune(
            filter,
            model,
            ts,
            ys,
            params=arguments.tune,
            steps=arguments.steps,
            key=key,
            burn_in=0 if arguments.data else experiment.burn_in,
        )
        result = df.assimilate(tuned.filter, tuned.model, ts, ys, key=key)
        print(f"log-likelihood after tuning: {result.log_likelihood:.3f}")
        found = {
            k: [x.tolist() for x in jax.tree.leaves(v) if hasattr(x, "tolist")]
            for k, v in tuned.params.items()
        }
        found = {path: leaves[0] if len(leaves) == 1 else leaves for path, leaves in found.items()}
        for path, value in found.items():
            print(
                f"  {path} = {value:.6g}"
                if isinstance(value, float)
                else f"  {path} = {value!s:.70}"
            )
        if arguments.output:
            (arguments.output / "tuned.json").write_text(json.dumps(found, indent=1))
    if truth is not None:
        print(f"RMSE: {df.scores.rmse(result, truth, burn_in=experiment.burn_in):.4f}")
    if arguments.output:
        for name in ("result.nc", "estimate.csv"):
            df.save(result, arguments.output / name)
        _draw(experiment, result, truth, ys, tuned, arguments.output)
        print(f"wrote result.nc, estimate.csv and estimate.png to {arguments.output}")


def _draw(
    experiment: df.experiments.Experiment,
    result: df.Result,
    truth: Any,
    ys: Any,
    tuned: Any,
    folder: Path,
) -> None:
    from matplotlib.figure import Figure

    shown = min(result.flat.mean.shape[1], 3)
    figure = Figure(figsize=(8, 0.6 + 2.3 * shown), layout="constrained")
    observation = experiment.model.observation
    if isinstance(ys, df.Observations):  # in the order that the run used
        ys = ys.values[:, [ys.names.index(name) for name in result.observation_names or ()]]
    observed = np.reshape(ys, (len(result.times), -1))
    indices = (
        range(shown)
        if observation.operator is None
        else getattr(observation.operator, "indices", ())
    )
    columns = (
        {}
        if isinstance(observation, df.Increments)
        else dict(zip(indices, observed.T, strict=False))
    )
    for index, ax in enumerate(figure.subplots(shown, 1, sharex=True, squeeze=False)[:, 0]):
        df.plot.estimate(
            result, index, ys=columns.get(index), truth=truth, transform=experiment.to_units, ax=ax
        )
        ax.label_outer()
    figure.savefig(folder / "estimate.png", dpi=120)
    if tuned is not None:
        figure = Figure(figsize=(5, 3.2), layout="constrained")
        df.plot.tuning(tuned, ax=figure.subplots())
        figure.savefig(folder / "tuning.png", dpi=120)
