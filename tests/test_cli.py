import re

import pytest

from dasflow._cli import main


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
