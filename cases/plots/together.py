"""The plots at the end of a run, shared among its ranks."""

import socket
from pathlib import Path
from typing import Any

from ...common.ranks import together
from .run import plot_share

_MOST_RANKS = 4  # each of which reads the whole snapshot


def plot_together(folder: Path, comm: Any) -> Exception | None:
    """Return what went wrong, if anything. Collective.

    Only ranks on the first one's machine draw, since another may not see its latest files yet.
    """
    rank, hosts = (comm.rank, comm.allgather(socket.gethostname())) if comm else (0, [""])
    helpers = [each for each, host in enumerate(hosts) if host == hosts[0]][:_MOST_RANKS]
    try:
        together(
            comm, lambda: plot_share(folder, helpers.index(rank), len(helpers)) if rank in helpers else None
        )
    except Exception as error:
        return error
    return None
