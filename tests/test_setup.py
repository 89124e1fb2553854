"""The set-up script names what is missing. Each test stops it before it installs anything."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest


@pytest.mark.parametrize(
    ("setting", "advice"),
    [
        ({"CC": "no-such-compiler"}, "apt-get install build-essential"),
        ({"PYTHON": "false"}, "pyenv install 3.12"),
    ],
)
def test_missing_tool_is_named_with_its_command(tmp_path, setting, advice):
    shutil.copytree(Path(__file__).parents[1] / ".ci", tmp_path / ".ci")
    done = subprocess.run(
        [tmp_path / ".ci" / "setup"], env=os.environ | setting, capture_output=True, text=True
    )
    assert done.returncode == 1 and advice in done.stderr
    assert not (tmp_path / ".venv").exists()
