"""How local workers are started. This module is light."""

import os
import tempfile
from multiprocessing import util

LONGEST_FOLDER = 70  # bytes. A socket's path may have 104 on some systems, and multiprocessing adds 32


def start_method() -> str:
    """A fork server listens on a socket in the temporary folder, so a long one is swapped for /tmp, for that alone."""
    if os.name != "posix":
        return "spawn"
    if len(os.fsencode(usual := tempfile.gettempdir())) > LONGEST_FOLDER and os.access("/tmp", os.W_OK):
        try:
            tempfile.tempdir = "/tmp"
            util.get_temp_dir()  # which is remembered
        finally:
            tempfile.tempdir = usual
    return "forkserver" if len(os.fsencode(util.get_temp_dir())) <= LONGEST_FOLDER + 14 else "spawn"
