"""Start real MPI runs from tests."""

import subprocess
import sys
import textwrap
from pathlib import Path

BIN = Path(sys.executable).parent
# A normal exit would wait for the other ranks, in the destructors of meshes.
_EXIT_AT_ONCE = "import os, sys; sys.excepthook = lambda *e: (sys.__excepthook__(*e), os._exit(1))\n"


def mpirun(ranks, *command, timeout=300, check=True, **options):
    launcher = [str(BIN / "mpirun"), "-n", str(ranks)]
    done = subprocess.run(
        [*launcher, *map(str, command)], capture_output=True, text=True, timeout=timeout, **options
    )
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done


def run_script(ranks, source, folder, *arguments, **options):
    """Run Python source on `ranks` ranks in `folder`. An exception on one rank ends them all."""
    script = Path(folder) / "script.py"
    script.write_text(_EXIT_AT_ONCE + textwrap.dedent(source))
    return mpirun(ranks, sys.executable, script, *arguments, cwd=folder, **options)
