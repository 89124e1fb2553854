"""What started this process: no launcher, our MPI's launcher, or another MPI's."""

import os
import shutil
import sys
from pathlib import Path
from typing import Any

from ...common.errors import InputError

# The variables in which launchers give the number of ranks, and the rank. Slurm comes last, because
# mpirun inside an allocation starts its own helpers through srun.
_VARIABLES = (
    ("PMI_SIZE", "PMI_RANK"),
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("PALS_LOCAL_SIZE", "PALS_RANKID"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
_OTHER_SIGNS = ("PMIX_RANK", "PMI_RANK", "PMI_PORT", "ALPS_APP_PE")
_PROGRAMS = ("mpirun", "mpiexec", "hydra_pmi_proxy", "orterun", "prterun")


def announced() -> tuple[int, int]:
    """The rank and the number of ranks according to the launcher, which MPI may not understand."""
    for size, rank in _VARIABLES:
        if os.environ.get(size, "").isdecimal() and os.environ.get(rank, "").isdecimal():
            return int(os.environ[rank]), int(os.environ[size])
    return 0, 1


def world() -> Any:
    """The communicator of all ranks, or None for a process on its own, which loads no MPI library."""
    size = announced()[1]
    if size == 1 and "mpi4py.MPI" not in sys.modules and not any(name in os.environ for name in _OTHER_SIGNS):
        return None
    try:
        mpi = _load_mpi()
    except (ImportError, RuntimeError) as error:
        if size == 1:
            return None
        raise InputError(
            f"started as {size} ranks, but mpi4py cannot be loaded ({str(error).splitlines()[0]}). "
            "Install mpi4py for this launcher's MPI, or run without the launcher."
        ) from None
    if not mpi.Is_initialized() or (size > 1 and mpi.COMM_WORLD.size == 1):
        library = " ".join(mpi.Get_library_version().splitlines()[0].split(",")[0].strip("\0").split())
        own = shutil.which("mpirun", path=Path(sys.executable).parent)
        raise InputError(
            f"the launcher belongs to another MPI than the one mpi4py uses ({library}), so each rank would "
            f"run the whole case alone. Start with {own or 'the mpirun of that MPI'} -n {size}."
        )
    return mpi.COMM_WORLD


def _load_mpi() -> Any:
    """mpi4py.MPI. It is left uninitialised if it is an MPICH under Open MPI's launcher, which would abort."""
    import mpi4py

    look_first = "OMPI_COMM_WORLD_SIZE" in os.environ and "mpi4py.MPI" not in sys.modules
    if look_first:
        mpi4py.rc.initialize, mpi4py.rc.finalize = False, True
    from mpi4py import MPI

    if look_first and not any(
        name in MPI.Get_library_version() for name in ("MPICH", "MVAPICH", "Intel(R) MPI")
    ):
        MPI.Init_thread()
    return MPI


def launcher_terminal() -> str | None:
    """The terminal on which mpirun prints our output, if it does: ranks themselves only see a pipe."""
    process, output = os.getppid(), ""
    try:
        while Path(f"/proc/{process}/comm").read_text().startswith(_PROGRAMS):
            output = os.readlink(f"/proc/{process}/fd/1")
            process = int(Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()[1])
    except OSError:
        return None
    return output if output.startswith(("/dev/pts/", "/dev/tty")) else None
