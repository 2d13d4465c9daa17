"""A second process that ends the command when Ctrl-C or SIGTERM has not, as inside compiled code.

Python runs a signal's handler only between the main thread's bytecodes, and compiled code that holds the GIL keeps
every other thread from running too. But the interpreter writes the signal's number to its wake-up socket at once, so
another process can listen there.
"""

import atexit
import os
import select
import signal
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
CLEAN_UP_SECONDS = 7.0
LAST_WORDS_SECONDS = 1.0


def start_watchdog(say_stopped: Callable[[int], None]) -> None:
    """Watch this process until it exits. `say_stopped` is given the exit code, if the clean-up has to be cut short."""
    command, (ours, theirs) = os.getpid(), socket.socketpair()
    watchdog = os.fork()
    if watchdog == 0:
        try:
            ours.close()
            _watch(command, theirs)
        finally:
            os._exit(0)
    theirs.close()
    ours.setblocking(False)
    signal.set_wakeup_fd(ours.fileno())
    threading.Thread(target=_exit_when_told, args=(ours, say_stopped), daemon=True).start()
    atexit.register(_dismiss, watchdog)  # which runs after the interpreter has waited for its threads


def _watch(command: int, line: socket.socket) -> None:
    """After a signal, give the command time to clean up. Then end its workers, tell it to exit, and at last kill it."""
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)  # they may be sent to the whole process group
    while (heard := line.recv(1)) and heard[0] not in STOP_SIGNALS:
        pass
    if not heard or _ends_within(CLEAN_UP_SECONDS, line):
        return
    _kill_descendants(command)
    line.send(heard)
    if not _ends_within(LAST_WORDS_SECONDS, line):
        os.kill(command, signal.SIGKILL)


def _ends_within(seconds: float, line: socket.socket) -> bool:
    """Return whether the command's end of the line closes in time. Further signals do not lengthen the wait."""
    deadline = time.monotonic() + seconds
    while select.select([line], [], [], max(deadline - time.monotonic(), 0))[0]:
        if not line.recv(64):
            return True
    return False


def _kill_descendants(command: int) -> None:
    """Kill the local workers, which cannot notice their driver's end while they are in compiled code themselves."""
    import psutil

    for process in psutil.Process(command).children(recursive=True):
        if process.pid != os.getpid():
            with suppress(psutil.Error):
                process.kill()


def _exit_when_told(line: socket.socket, say_stopped: Callable[[int], None]) -> None:
    """Exit with the signal's usual code when the watchdog sends its number back. This thread needs only the GIL."""
    select.select([line], [], [])
    with suppress(OSError):
        if heard := line.recv(1):
            say_stopped(128 + heard[0])
            os._exit(128 + heard[0])


def _dismiss(watchdog: int) -> None:
    """End the watchdog and collect it, since a container may have no process that collects orphans."""
    with suppress(ProcessLookupError, ChildProcessError):
        os.kill(watchdog, signal.SIGKILL)
        os.waitpid(watchdog, 0)
