import re
import subprocess
import sys

import numpy as np
import pytest

import dasflow as df
from dasflow._cli import main


def test_a_second_run_finds_its_programs_in_the_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)

    def stored():
        subprocess.run([sys.executable, "-m", "dasflow", "run", "nile"], check=True)
        return sorted(path.name for path in (tmp_path / "dasflow").iterdir())

    first = stored()
    assert any("run_cycles" in name for name in first) and stored() == first


def test_demo_raises_the_likelihood_and_draws(tmp_path, capsys):
    command = "run lynx_hare --filter AGM(100) --tune filter.bandwidth model.observation.noise"
    assert main([*command.split(), "--steps", "15", "--output", str(tmp_path)]) == 0
    before, after = map(float, re.findall(r"tuning: (\S+)", capsys.readouterr().out))
    assert after > before
    assert (tmp_path / "estimate.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("run nil", "no experiment 'nil'"),
        ("run nile --filter EnKF(1)", "`members`"),
        ("run nile --filter print(1)", "no class 'print'"),
        ("run nile --filter Gaussian(0,1)", "`filter` must be"),
    ],
)
def test_mistake_gives_a_short_message(command, message, capsys):
    assert main(command.split()) == 1
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1


def test_own_model_and_data(tmp_path, capsys):
    (tmp_path / "model.py").write_text(
        "import dasflow as df\n"
        "model = df.Model(df.Linear(1.0, 1.0), df.Observation(noise=1.0), df.Gaussian(0.0, 1.0),\n"
        "                 t0='2024-02-01', time_unit='day')\n"
    )
    (tmp_path / "data.csv").write_text("date;level\n01/02/2024;1,0\n02/02/2024;2,0\n")
    command = ["run", str(tmp_path / "model.py"), "--data", str(tmp_path / "data.csv")]
    assert main(command) == 1 and "dayfirst" in capsys.readouterr().err
    assert main([*command, "--dayfirst", "--filter", "Kalman", "--output", str(tmp_path)]) == 0
    assert df.load(tmp_path / "result.nc").mean[:, 0] == pytest.approx([0.5, 1.4])
    (tmp_path / "model.py").write_text("\nmodel = undefined\n")
    assert main(command) == 1 and "model.py, line 2: NameError" in capsys.readouterr().err


def test_list_names_filters_and_experiments(capsys):
    assert main(["list"]) == 0
    assert {"MixtureFilter", "LETKF", "lynx_hare"} <= set(capsys.readouterr().out.split())


def test_the_demo_finds_the_robot_and_fits_its_noise(tmp_path, capsys, float32):
    assert main(["demo", "--output", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    gaussian, mixture = map(int, re.findall(r"(\d+)% of its members", printed))
    assert mixture > gaussian and (tmp_path / "robot.png").stat().st_size > 0
    # The same ranges differ from the GPS distances by this variance.
    e = df.experiments.plaza(240, beacons=(0, 3))
    surveyed = np.nanvar(
        (e.ys - np.array([e.model.observation.operator(0, x) for x in e.truth]))[120:]
    )
    variance, error = map(float, re.search(r"([\d.]+) ± ([\d.]+)", printed).groups())
    assert abs(variance - surveyed) < 4.5 * error
