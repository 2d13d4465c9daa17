"""What all groups of settings share, and the errors that say what is wrong with one."""

import os
from collections.abc import Callable, Mapping, Sequence
from numbers import Number
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from nhpp_dask.errors import InputError, suggestion
from nhpp_dask.secrets import is_mistyped_url, may_hold_secret, parted

_DATA = ("where", "alias", "table", "query")  # their text is compared with the events' own
LOCATIONS = (
    *("events", "out", "publish", "labels", "roster", "attributes", "names", "unwatched", "holidays", "model"),
    *("scheduler", "scheduler_file", "run_dir"),
)
_NEVER_ECHOED = (*LOCATIONS, "query")  # in what could not be parsed, nothing tells the secret from the rest


class Settings(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, defer_build=True, allow_inf_nan=False, arbitrary_types_allowed=True
    )

    def part(self, group: type["S"]) -> "S":
        """Return just the settings of one group. Any that this kind of job lacks have their defaults."""
        return group.model_construct(
            self.model_fields_set & set(group.model_fields),
            **{name: getattr(self, name) for name in group.model_fields if name in type(self).model_fields},
        )


S = TypeVar("S", bound=Settings)


def option(default: Any, metavar: str | None, description: str, **limits: Any) -> Any:
    return Field(default, description=description, json_schema_extra={"metavar": metavar}, **limits)


class Lacking(InputError):
    """Settings that are needed were not given."""


def flag(name: str) -> str:
    return "-k" if name == "k" else "--" + name.replace("_", "-")


def validate(
    group: type[S], values: Mapping[str, Any], spell: Callable[[str], str] = str, required: Sequence[str] = ()
) -> S:
    """The settings, or an InputError that says what is wrong with each.

    `spell` gives a setting's outward name. `required` are settings that this caller cannot do without.
    """

    def lacking(key: str) -> str:
        otherwise = f" Or give {spell('per')} day to compare days." if key == "id" else ""
        return f"Give {spell(key)}: {group.model_fields[key].description}.{otherwise}"

    for key in values.keys() & LOCATIONS:
        refuse_mistyped_url(values[key], spell(key))
    values = {key: value if key in _DATA else _shown(value) for key, value in values.items()}
    problems = {key: lacking(key) for key in required if key not in values}
    try:
        settings = group(**values)
    except ValidationError as error:
        for item in error.errors():
            key = str(item["loc"][0]) if item["loc"] else ""
            reason = item["msg"].removeprefix("Value error, ")
            if item["type"] == "extra_forbidden":
                text = f"There is no setting {key!r} here.{suggestion(key, list(group.model_fields))}"
            elif item["type"] == "missing":
                text = lacking(key)
            elif key:
                text = f"{spell(key)} cannot be {_brief(key, values[key])}: {reason[0].lower()}{reason[1:]}."
            elif problems:
                continue  # a check of the whole, which would only say again what is lacking
            else:
                text = f"{reason}."
            problems.setdefault(key, text)
    if problems:
        absent = problems.keys() & group.model_fields.keys() - values.keys()
        raise (Lacking if absent else InputError)(" ".join(problems.values()))
    return settings


def from_python(group: type[S], values: Mapping[str, Any], spell: Callable[[str], str] = str) -> S:
    return validate(group, given_values(values), spell)


def given_values(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """A Python caller's keywords, in which None stands for the default, and numbers may be NumPy's."""
    numbers = {
        name: value.item() for name, value in keywords.items() if isinstance(value, Number) and hasattr(value, "item")
    }
    return {name: value for name, value in {**keywords, **numbers}.items() if value is not None}


def refuse_mistyped_url(value: Any, name: str) -> None:
    """Raise InputError if the location, or one of a list, seems to hold a secret and cannot be parsed."""
    for item in value if isinstance(value, list | tuple) else [value]:
        if isinstance(item, str | os.PathLike) and is_mistyped_url(os.fsdecode(item)):
            raise InputError(
                f"{name} is neither a URL nor a path that exists, and is not shown since it may hold a password. Begin "
                "a URL with its scheme and two slashes, and give it as text. Begin a new path with a dot and a slash."
            )


def _shown(value: Any) -> Any:
    """Any setting may hold a location, if only by mistake. What is like a mistyped one may be a column's name."""
    if isinstance(value, list | tuple) and any(isinstance(item, str) for item in value):
        return [_shown(item) for item in value]
    return parted(value) if isinstance(value, str) and not is_mistyped_url(value) else value


def _brief(key: str, value: Any) -> str:
    text = repr(value)
    if key in _NEVER_ECHOED or may_hold_secret(text):
        return "what was given"
    return text if isinstance(value, str) or (len(text) < 200 and "\n" not in text) else f"this {type(value).__name__}"
