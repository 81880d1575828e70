import re
import subprocess
import sys

import jax
import pytest

from tiba_jax import check
from tiba_jax.__main__ import main


@pytest.mark.slow
def test_the_tour_runs_from_another_directory(tmp_path):
    command = [sys.executable, "-m", "tiba_jax"]
    output = subprocess.run(
        command, cwd=tmp_path, check=True, capture_output=True, text=True
    ).stdout
    errors = [float(number) for number in re.findall(r"error (\S+\d)", output)]
    assert len(errors) == 5 and max(errors) < 1e-9
    assert "float64" in output and "4096 of 4096" in output and "solves/s" in output
    fits = re.findall(r"= (\S+) \+- (\S+) from synthetic data at (\S+)", output)
    fits += [(*re.search(r"time = (\S+) \+- (\S+) days", output).groups(), 150)]
    fits += re.findall(r"= (\S+) \+- (\S+) with no given form, for (\S+)", output)
    assert len(fits) == 3
    assert all(abs(float(found) - float(true)) < 3 * float(error) for found, error, true in fits)


def test_importing_changes_no_setting():
    code = "import jax; before = dict(jax.config.values); import tiba_jax; "
    code += "assert all(jax.config.values[name] == value for name, value in before.items())"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.slow
def test_the_check_passes_on_this_device(tmp_path):
    command = [sys.executable, "-m", "tiba_jax", "--check"]
    output = subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True)
    rows = re.findall(r"^\| (\w+) \| (\w+) .* OK \| [\d,]+ \| pass \|$", output.stdout, re.M)
    assert len(rows) == 13 and {job for _, job in rows} == {"solve", "gradient", "sweep", "fit"}
    assert jax.__version__ in output.stdout


def test_the_check_fails_on_a_wrong_answer_and_goes_on_after_an_error(monkeypatch, capsys):
    right = check.KNOWN["Mapped"]
    wrong = right._replace(exact=lambda k, x: 1.001 * right.exact(k, x))
    monkeypatch.setattr(check, "KNOWN", {"Broken": right._replace(model=None), "Mapped": wrong})
    monkeypatch.setattr(sys, "argv", ["tiba_jax", "--check"])
    with pytest.raises(SystemExit, match="1"):
        main()
    output = capsys.readouterr().out
    assert output.count("MISS") == 7 and output.count("TypeError") == 3 and "7 missed" in output
