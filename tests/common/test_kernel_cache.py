import subprocess
import sys

CALLER = """
from micromacro.common.jit import compiled

from .inner.callee import value


@compiled
def twice():
    return 2 * value()
"""
CALLEE = """
from micromacro.common.jit import compiled

from ..constants import NUMBER


@compiled
def value():
    return NUMBER
"""


def test_a_change_in_any_source_of_a_kernel_is_not_hidden_by_the_cache(tmp_path):
    (tmp_path / "kernels/inner").mkdir(parents=True)
    (tmp_path / "kernels/caller.py").write_text(CALLER)
    (tmp_path / "kernels/inner/callee.py").write_text(CALLEE)
    command = [sys.executable, "-B", "-c", "from kernels.caller import twice; print(twice())"]
    for number in (1, 21):
        (tmp_path / "kernels/constants.py").write_text(f"NUMBER = {number}\n")
        assert int(subprocess.check_output(command, cwd=tmp_path)) == 2 * number
