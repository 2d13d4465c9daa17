"""A command's flags, generated from its settings and merged with those of a job file."""

import argparse
import typing
from collections.abc import Sequence
from typing import Any

from nhpp_dask.api.job_file import checked_job
from nhpp_dask.cli.console import Parser
from nhpp_dask.errors import InputError, suggestion
from nhpp_dask.settings.jobs import COMMANDS, Job
from nhpp_dask.settings.validation import Settings, flag

_GROUPS = ("Clusters", "Classes", "Reading", "Window", "Basis", "Model", "Dask cluster", "Output")
# What --help shows of a command that reads events, with the flags that it cannot do without.
_USUAL = {
    "id",
    "time",
    "event_id",
    "timezone",
    "where",
    "k",
    "period",
    "by",
    "value",
    "attributes",
    "nouns",
    "overwrite",
}
_USUAL_FOR = {"nightly": {"as_of", "keep"}, "cv": {"folds", "repeats"}}


def _choices(annotation: Any) -> list[str]:
    if typing.get_origin(annotation) is typing.Literal:
        return list(typing.get_args(annotation))
    return [choice for part in typing.get_args(annotation) for choice in _choices(part)]


def _command_parser(command: str, summary: str, shows_all: bool) -> Parser:
    kind = COMMANDS[command]
    positional = getattr(kind, "positional", None)
    parser = Parser(f"nhpp-dask {command}", description=summary, argument_default=argparse.SUPPRESS, allow_abbrev=False)
    parser.add_argument("--help-all", action="help", help="show every flag and exit")
    groups = {title: parser.add_argument_group(title) for title in (command.capitalize(), *_GROUPS)}
    usage: list[str] = []
    for name, field in kind.model_fields.items():
        owner = next(base for base in reversed(kind.__mro__) if name in getattr(base, "model_fields", ()))
        group = groups.get(owner.__doc__ or "", groups[command.capitalize()])
        metavar = typing.cast(dict[str, Any], field.json_schema_extra)["metavar"] or "|".join(
            _choices(field.annotation)
        )
        has_default = not field.is_required() and field.default not in (None, [])
        shown = f" (default: {field.default})" if has_default and metavar else ""
        text = f"{field.description}{shown}".replace("%", "%%")
        is_needed = field.is_required() or name in _needed(command)
        if not (shows_all or is_needed or name == positional or _is_usual(command, name)):
            text = argparse.SUPPRESS
        many = typing.get_origin(field.annotation) is list
        if name == positional:
            parser.add_argument(name, nargs="*" if many else "?", metavar=metavar, help=text)
        elif field.default is True:
            group.add_argument(flag(name), action=argparse.BooleanOptionalAction, help=text)
        elif field.annotation is bool:
            group.add_argument(flag(name), action="store_true", help=text)
        else:
            group.add_argument(flag(name), action="append" if many else "store", metavar=metavar, help=text)
        if is_needed:
            usage.insert(0, metavar) if name == positional else usage.append(f"{flag(name)} {metavar}")
    parser.usage = " ".join([parser.prog, *usage, "[options]"])
    return parser


def _is_usual(command: str, name: str) -> bool:
    has_many_flags = issubclass(COMMANDS[command], Job)
    return not has_many_flags or name in _USUAL or name in _USUAL_FOR.get(command, ())


def parse_flags(command: str, summary: str, words: Sequence[str], saved: dict[str, Any], file: str | None) -> Settings:
    """The checked settings. `saved` are those of the job `file`."""
    parser = _command_parser(command, summary, shows_all="--help-all" in words)
    known, unknown = parser.parse_known_args(_attached(words))
    given = vars(known)
    if "events" in given and command != "simulate" and not any(word.startswith("-") for word in unknown):
        given["events"], unknown = given["events"] + unknown, []
    if unknown:
        hint = suggestion(unknown[0].split("=")[0], [flag(name) for name in COMMANDS[command].model_fields])
        raise InputError(f"`{command}` does not take {unknown[0]}.{hint} See `{parser.prog} --help-all`.")
    positional = getattr(COMMANDS[command], "positional", None)
    return checked_job(
        command, saved, given, file, lambda n: n.upper() if n == positional else flag(n), _needed(command)
    )


def _attached(words: Sequence[str]) -> list[str]:
    """A box west of Greenwich begins with a minus, and argparse would take it for a flag."""
    joined: list[str] = []
    for word in words:
        joined += [f"{joined.pop()}={word}" if joined[-1:] == ["--box"] and "," in word else word]
    return joined


def _needed(command: str) -> list[str]:
    """Python can be handed a run, but a command has to write it."""
    return ["out"] if issubclass(COMMANDS[command], Job) else []
