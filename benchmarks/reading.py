"""The time that `read_observations` takes for a clean file, over that of pandas."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import dasflow as df

from .common import header, race, row, run_named

ROWS = 200_000


def clean_files() -> None:
    values = np.random.default_rng(0).normal(size=(ROWS, 10))
    names = [f"x{k}" for k in range(10)]
    dates = pd.date_range("2000-01-01", periods=ROWS, freq="10min", name="time")
    numbered = pd.DataFrame(values, pd.RangeIndex(ROWS, name="t"), names)
    dated = pd.DataFrame(values, dates, names)
    texts = {
        "Numbered rows, 3 decimals": numbered.to_csv(float_format="%.3f"),
        "Numbered rows, 17 digits": numbered.to_csv(),
        "ISO dates, with gaps": dated.where(values < 2).to_csv(float_format="%.3f"),
        "Day-first dates": dated.to_csv(float_format="%.3f", date_format="%d/%m/%Y %H:%M"),
    }
    header("200,000 × 10", "Seconds", "pandas.read_csv", "Ratio")
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "data.csv"
        for name, text in texts.items():
            file.write_text(text)
            dating = {"parse_dates": ["time"], "dayfirst": "/" in text} if "time" in text else {}
            readers = [
                lambda: df.read_observations(file).values,
                lambda dating=dating: pd.read_csv(file, **dating).shape,
            ]
            ours, theirs = race(readers, rounds=3)[1]
            row(name, f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.1f}")


if __name__ == "__main__":
    run_named(clean_files)
