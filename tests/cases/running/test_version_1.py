"""Case files and checkpoints of format version 1, which 2 ranks wrote, must work in every later version."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from micromacro.cases.input.load import load_case
from micromacro.cases.output.history import read_history
from micromacro.cases.running.run import run_case

STORED = Path(__file__).parents[2] / "version-1"


def resume(name, end, folder):
    shutil.copytree(STORED / name, folder / name)
    summary = run_case(load_case(STORED / f"{name}.toml", [f"time.end={end}"]), folder / name, resume=True)
    return summary, read_history(folder / name)


def test_a_stored_standalone_run_continues(tmp_path):
    summary, rows = resume("standalone", 1.25, tmp_path)
    assert summary["resumed_from"] == [1] and rows["t"].tolist() == [0, 0.25, 0.5, 0.75, 1, 1.25]
    np.testing.assert_allclose(rows["tau_xy"], 2 * (1 - np.exp(-rows["t"])), atol=0.03)


def test_a_stored_flow_continues(tmp_path):
    summary, rows = resume("flow", 2.02, tmp_path)
    assert summary["resumed_from"] == [2] and rows["t"].tolist() == [0, 0.5, 1, 1.5, 2, 2.02]
    # Steady Oldroyd-B flow. From rest, the stress would have reached a tenth of this.
    exact = {"inside.u_x": 1.125, "inside.tau_xy": -0.75, "top.force_x": 6}
    assert {name: rows[name][-1] for name in exact} == pytest.approx(exact, rel=0.03)


def test_a_key_that_the_stored_run_did_not_know_must_keep_its_default(tmp_path):
    shutil.copytree(STORED / "flow", tmp_path / "flow")
    case = load_case(STORED / "flow.toml", ["time.end=3", "output.pressures=['left']"])
    with pytest.raises(ValueError, match=r"output\.pressures was absent"):
        run_case(case, tmp_path / "flow", resume=True)
