"""The `nhpp-dask` command. Each import waits until it is needed, so that help and mistakes are answered at once."""

import gc
import itertools
import os
import signal
import sys
import threading
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

from nhpp_dask import __version__
from nhpp_dask.cli.closing import closing, tell_warnings
from nhpp_dask.cli.console import Parser, print_error, print_results, showing_progress
from nhpp_dask.cli.launch import head_start, own_cluster
from nhpp_dask.cli.watchdog import STOP_SIGNALS, start_watchdog
from nhpp_dask.commands import runner
from nhpp_dask.errors import HeldBack, InputError, RunError, explained, suggestion

_COMMANDS = {
    "inspect": "Look at a sample of the events, describe the columns, and suggest a command.",
    "demo": "Simulate a retail chain, cluster it, and score the result.",
    "simulate": "Write simulated events as partitioned Parquet, with their true labels.",
    "cluster": "Group observations by when their events happen.",
    "train": "Fit a classifier to labelled observations.",
    "cv": "Measure a classifier by repeated stratified cross-validation.",
    "predict": "Apply a saved model, with its reading options unless they are given again.",
    "compare": "Say what changed between two periods: the volume, the common pattern, and who else.",
    "nightly": "Recluster a rolling window, keep the numbers, and publish if the gates allow.",
    "report": "Rebuild report.html from a saved run, or rename its groups.",
}


def _top_parser() -> Parser:
    parser = Parser("nhpp-dask", description="Cluster and classify things by when their events happen.")
    parser.add_argument("--version", action="version", version=f"nhpp-dask {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in _COMMANDS.items():
        commands.add_parser(name, help=summary)
    run = commands.add_parser("run", help="Run a job file.", description="Run a job file. Flags given after it win.")
    run.add_argument("job", metavar="JOB.toml")
    return parser


def parse(arguments: Sequence[str]) -> tuple[str, Any]:
    """The command and its checked settings."""
    command, rest, file = arguments[0] if arguments else "", arguments[1:], None
    saved: dict[str, Any] = {}
    if command == "run" and rest and not rest[0].startswith("-"):
        from nhpp_dask.api.job_file import read_job

        file, rest = rest[0], rest[1:]
        command, saved = read_job(file)
    if command not in _COMMANDS:
        if command != "run" and (hint := suggestion(command, [*_COMMANDS, "run"])):
            raise InputError(f"There is no command {command!r}.{hint}")
        _top_parser().parse_args(arguments)
        raise InputError("Put the job file first: nhpp-dask run JOB.toml [flags].")
    from nhpp_dask.cli.flags import parse_flags

    return command, parse_flags(command, _COMMANDS[command], rest, saved, file)


class _Stopped(KeyboardInterrupt):
    """SIGINT or SIGTERM arrived. Its argument is the signal's number."""


@contextmanager
def _stoppable() -> Iterator[None]:
    def stop(number: int, _: object) -> None:
        for each in before:  # a second signal must not cut the clean-up short
            signal.signal(each, signal.SIG_IGN)
        raise _Stopped(number)

    def ask_again(lost: Any) -> None:
        """Python drops an exception that is raised in a finaliser, or in a callback from compiled code."""
        if not isinstance(lost.exc_value, _Stopped):
            return hook(lost)
        again = threading.Timer(0.05, os.kill, (os.getpid(), lost.exc_value.args[0]))
        again.daemon = True
        for each in before:
            signal.signal(each, stop)
        return again.start()

    before = {number: signal.signal(number, stop) for number in STOP_SIGNALS}
    hook, sys.unraisablehook = sys.unraisablehook, ask_again
    try:
        yield
    finally:
        if sys.unraisablehook is ask_again:  # or else Dask has been silenced, which must last until exit
            sys.unraisablehook = hook
        for number, handler in before.items():
            signal.signal(number, handler)


def _execute(command: str, job: Any) -> None:
    with head_start(job) if hasattr(job, "workers") else nullcontext(), showing_progress(job.quiet, job.log_format):
        gc.disable()  # importing makes many objects and no garbage
        try:
            run_command = runner(command)
        finally:
            gc.freeze()
            gc.enable()
        try:
            outcome = run_command(job, own_cluster)
        except HeldBack as held:
            tell_warnings(held.run)
            raise
        made = None if command == "report" else outcome.run
        tell_warnings(made)
    print_results(*closing(made, outcome.notes))


def _asked_log_format(arguments: Sequence[str]) -> str:
    """From the bare words, for a mistake that is found before the settings are whole."""
    pairs = [f"{word}={after}" for word, after in itertools.pairwise(arguments)]
    return "json" if "--log-format=json" in (*arguments, *pairs) else "text"


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code. Without `arguments`, this process is the command."""
    owns_process = arguments is None
    arguments = sys.argv[1:] if arguments is None else arguments
    log_format = _asked_log_format(arguments)
    where = None
    if owns_process and os.name == "posix":
        start_watchdog(lambda code: print_error(explained(_Stopped()), code, log_format, None))
    try:
        with _stoppable():
            command, job = parse(arguments)
            log_format = job.log_format
            _execute(command, job)
        return 0
    except _Stopped as stopped:
        message, code = explained(stopped), 128 + stopped.args[0]
    except Exception as error:
        message, code = explained(error), error.exit_code if isinstance(error, RunError) else 1
        if os.environ.get("NHPP_DASK_DEBUG") and not isinstance(error, RunError):
            where = traceback.format_exc()
    print_error(message, code, log_format, where)
    return code
