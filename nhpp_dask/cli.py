"""The `nhpp-dask` command. Its flags are generated from the settings, and heavy imports wait until they are parsed."""

import argparse
import gc
import os
import signal
import sys
import traceback
import typing
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from importlib import import_module
from typing import Any, NoReturn

from nhpp_dask import __version__
from nhpp_dask.commands.console import print_results, printable, showing_progress
from nhpp_dask.commands.job_file import read_job
from nhpp_dask.engine.launch import head_start
from nhpp_dask.errors import InputError, RunError, redact
from nhpp_dask.settings import COMMANDS, Compute, Settings, flag, suggestion, validate

_RUNNERS = {
    "demo": ("simulated", "run_demo"),
    "simulate": ("simulated", "run_simulate"),
    "cluster": ("cluster", "run_cluster"),
    "train": ("classify", "run_classifier"),
    "cv": ("classify", "run_classifier"),
    "predict": ("predict", "run_predict"),
    "nightly": ("nightly", "run_nightly"),
    "report": ("report", "run_report"),
}
_GROUPS = ("Clusters", "Classes", "Reading", "Window", "Basis", "Model", "Dask cluster", "Output")
_LOCAL, _EXISTING = {"workers", "memory_limit"}, {"scheduler", "scheduler_file"}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")


def _choices(annotation: Any) -> list[str]:
    if typing.get_origin(annotation) is typing.Literal:
        return list(typing.get_args(annotation))
    return [choice for part in typing.get_args(annotation) for choice in _choices(part)]


def _command_parser(command: str) -> _Parser:
    kind = COMMANDS[command]
    positional = getattr(kind, "positional", None)
    parser = _Parser(
        f"nhpp-dask {command}", description=kind.__doc__, argument_default=argparse.SUPPRESS, allow_abbrev=False
    )
    groups = {title: parser.add_argument_group(title) for title in (command.capitalize(), *_GROUPS)}
    usage: list[str] = []
    for name, field in kind.model_fields.items():
        owner = next(base for base in reversed(kind.__mro__) if name in getattr(base, "model_fields", ()))
        group = groups.get(owner.__doc__ or "", groups[command.capitalize()])
        metavar = typing.cast(dict[str, Any], field.json_schema_extra)["metavar"] or "|".join(
            _choices(field.annotation)
        )
        shown = f" (default: {field.default})" if not field.is_required() and field.default and metavar else ""
        text = f"{field.description}{shown}".replace("%", "%%")
        many = typing.get_origin(field.annotation) is list
        if name == positional:
            parser.add_argument(name, nargs="*" if many else "?", metavar=metavar, help=text)
        elif field.annotation is bool:
            group.add_argument(flag(name), action="store_true", help=text)
        else:
            group.add_argument(flag(name), action="append" if many else "store", metavar=metavar, help=text)
        if field.is_required():
            usage.insert(0, metavar) if name == positional else usage.append(f"{flag(name)} {metavar}")
    parser.usage = " ".join([parser.prog, *usage, "[options]"])
    return parser


def _top_parser() -> _Parser:
    parser = _Parser("nhpp-dask", description="Cluster and classify things by when their events happen.")
    parser.add_argument("--version", action="version", version=f"nhpp-dask {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, kind in COMMANDS.items():
        commands.add_parser(name, help=kind.__doc__)
    run = commands.add_parser("run", help="Run a job file.", description="Run a job file. Flags given after it win.")
    run.add_argument("job", metavar="JOB.toml")
    return parser


def parse(arguments: Sequence[str]) -> tuple[str, Settings]:
    """The command and its checked settings."""
    command, rest, file = arguments[0] if arguments else "", arguments[1:], None
    saved: dict[str, Any] = {}
    if command == "run" and rest and not rest[0].startswith("-"):
        file, rest = rest[0], rest[1:]
        command, saved = read_job(file)
    if command not in COMMANDS:
        if hint := suggestion(command, [*COMMANDS, "run"]) * (command != "run"):
            raise InputError(f"There is no command {command!r}.{hint}")
        _top_parser().parse_args(arguments)
        raise InputError("Put the job file first: nhpp-dask run JOB.toml [flags].")
    parser = _command_parser(command)
    known, unknown = parser.parse_known_args(rest)
    given = vars(known)
    if "events" in given and command != "simulate" and not any(word.startswith("-") for word in unknown):
        given["events"], unknown = given["events"] + unknown, []
    if unknown:
        hint = suggestion(unknown[0].split("=")[0], [flag(name) for name in COMMANDS[command].model_fields])
        raise InputError(f"`{command}` does not take {unknown[0]}.{hint} See `{parser.prog} --help`.")
    # A cluster named by a flag replaces the file's, of whichever kind.
    beaten = _LOCAL | _EXISTING if given.keys() & _EXISTING else _EXISTING if given.keys() & _LOCAL else set()
    values = {**{key: value for key, value in saved.items() if key not in beaten}, **given}
    positional = getattr(COMMANDS[command], "positional", None)

    def spell(name: str) -> str:
        return name if file and name not in given else name.upper() if name == positional else flag(name)

    try:
        return command, validate(COMMANDS[command], values, spell)
    except InputError as error:
        raise InputError(f"{file}: {error}" if file else str(error)) from None


class _Stopped(KeyboardInterrupt):
    """SIGINT or SIGTERM arrived. Its argument is the signal's number."""


@contextmanager
def _stoppable() -> Iterator[None]:
    def stop(number: int, _: object) -> None:
        for each in before:  # a second signal must not cut the clean-up short
            signal.signal(each, signal.SIG_IGN)
        raise _Stopped(number)

    before = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _execute(command: str, job: Any) -> None:
    module, function = _RUNNERS[command]
    with head_start(job) if isinstance(job, Compute) else nullcontext(), showing_progress(job.quiet):
        gc.disable()  # importing makes many objects and no garbage
        try:
            runner = getattr(import_module(f"nhpp_dask.commands.{module}"), function)
        finally:
            gc.freeze()
            gc.enable()
        outcome = runner(job)
    print_results(outcome.table, outcome.lines)


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        with _stoppable():
            _execute(*parse(sys.argv[1:] if arguments is None else arguments))
        return 0
    except RunError as error:
        message, code = str(error), error.exit_code
    except _Stopped as stopped:
        message, code = "Stopped. Run the same command again to carry on.", 128 + stopped.args[0]
    except MemoryError:
        message, code = "Out of memory. Use a larger machine, or lower --basis, --refine or k.", 1
    except OSError as error:
        message, code = f"{error}. Nothing finished earlier was changed. Check the disk or store, and run again.", 1
    except Exception as error:
        message, code = f"Unexpected failure: {error!r}. Set NHPP_DASK_TRACEBACK=1 to see where.", 1
        if os.environ.get("NHPP_DASK_TRACEBACK"):
            print(redact(traceback.format_exc()), file=sys.stderr)
    print(f"error: {printable(message)}", file=sys.stderr)
    return code
