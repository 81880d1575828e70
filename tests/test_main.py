import re
import subprocess
import sys

import pytest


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
    check = "import jax; before = dict(jax.config.values); import tiba_jax; "
    check += "assert all(jax.config.values[name] == value for name, value in before.items())"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0
