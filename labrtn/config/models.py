"""The pydantic base classes of every file that users write, and the error messages for such files.

A schema is made of `ConfigSection` classes, with a `UserFile` at the top. A check anywhere in it raises
`ConfigError` with the key at fault. `UserFile` turns that into an `InputError` that names the file and line.
"""

import logging
import re
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any, Self, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    GetJsonSchemaHandler,
    PrivateAttr,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from labrtn.config.yamlfile import KeyPath, SourceMap, plain_word, read_yaml
from labrtn.core.text import excerpt
from labrtn.errors import InputError

M = TypeVar("M", bound=BaseModel)

_MAX_ERRORS_SHOWN = 10
_MAX_NUMBER_LENGTH = 100  # characters
_log = logging.getLogger("labrtn")

# Annotates a text field in which upper and lower case mean the same.
AnyCase = BeforeValidator(lambda value: plain_word(value) if isinstance(value, str) else value)


class _OrPlain(BeforeValidator):
    """A validator that also accepts one number or text, and adds that to the JSON Schema."""

    def __get_pydantic_json_schema__(self, schema: Any, handler: GetJsonSchemaHandler) -> dict[str, Any]:
        return {"anyOf": [handler(schema), {"type": ["number", "string"]}]}


def _as_list(value: Any, info: ValidationInfo) -> Any:
    """Wrap a single value in a list.

    Raises:
        ValueError: If the value has a comma that may be either a decimal comma or a separator, as in "1,10".
    """
    if not isinstance(value, str | int | float):
        return value
    text = plain_word(str(value))
    if "," not in text and ";" not in text:
        return [value]
    decimal = re.fullmatch(r"([-+−]?\d*),(\d+) ?([^,;]*)", text) if len(text) < _MAX_NUMBER_LENGTH else None
    if decimal:
        whole, fraction, unit = decimal.groups()
        if not re.fullmatch(r"\+?[1-9]\d*", whole) or fraction.startswith("0"):
            return [value]  # 0,5 and -1,2 and 1,05 can only be decimals
        if unit and (len(fraction) == 1 or unit.endswith("v")):  # 1,5 s and 1,25 V very likely are
            _log.warning("%s: '%s' is read as one value, with a decimal comma.", info.field_name, value)
            return [value]
    listed = ", ".join(part.strip() for part in re.split("[,;]", excerpt(value)))
    as_one_value = f", or one value with a point, {text.replace(',', '.')}" if decimal else ""
    raise ValueError(
        f"'{excerpt(value)}' is not one clear value; write a list in brackets, [{listed}]{as_one_value}"
    )


OneOrMany = _OrPlain(_as_list)  # annotates a tuple field for which the user may also write a single value


class ConfigError(ValueError):
    """A value in a user's file is not allowed. labrtn adds the file and the line to the message.

    Args:
        key_path: The keys and list positions that lead to the value, from the section that is being checked.
            An empty path means that section itself.
        problem: What is wrong, and what is allowed.

    Example:
        >>> error = ConfigError(("recovery", "vg"), "must be negative for a pMOS")
        >>> error.key_path, str(error)
        (('recovery', 'vg'), 'must be negative for a pMOS')
    """

    def __init__(self, key_path: KeyPath, problem: str) -> None:
        super().__init__(problem)
        self.key_path = key_path


def choices(wrong: str, allowed: Iterable[str]) -> str:
    """Return the part of a message that lists the allowed names, and suggests the one closest to `wrong`."""
    names = list(allowed)
    close = get_close_matches(excerpt(wrong), names, n=1)
    suggestion = f"did you mean {close[0]!r}? " if close else ""
    return f"{suggestion}Allowed: {', '.join(names)}"


def _describe_briefly(schema: dict[str, Any]) -> None:
    """Keep only the first paragraph of a class's docstring for editors. The rest is for programmers."""
    if "description" in schema:
        schema["description"] = schema["description"].partition("\n\n")[0]


class ConfigSection(BaseModel):
    """A mapping of keys in a user's file. It is immutable, and an unknown key is an error.

    The docstrings of a subclass and of its fields go into the JSON Schema, from which editors show help.
    """

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        defer_build=True,
        json_schema_extra=_describe_briefly,
    )

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        """Refuse an unknown key, and read an empty text field as "" rather than None."""
        if not isinstance(data, Mapping) or cls.model_config["extra"] == "allow":
            return data
        for key in data:
            if key not in cls.model_fields:
                raise ConfigError((key,), f"unknown key; {choices(str(key), cls.model_fields)}")
        free_text = [name for name, field in cls.model_fields.items() if field.default == ""]
        return {key: "" if value is None and key in free_text else value for key, value in data.items()}


class UserFile(ConfigSection):
    """A whole file. It keeps the line of each key, so that a later check can name the line too."""

    _source: SourceMap = PrivateAttr(default_factory=lambda: SourceMap("given in Python"))

    @classmethod
    def load(cls, path: Path) -> Self:
        """Read and validate a YAML file. Raises InputError, which lists the errors with their lines."""
        data, source = read_yaml(path)
        return cls.parse(data, source, path.parent)

    @classmethod
    def parse(cls, data: Any, source: SourceMap, folder: Path = Path()) -> Self:
        """Validate data that have been read already. Paths in them are relative to `folder`."""
        try:
            parsed = cls.model_validate(data, context=folder)
        except ValidationError as error:
            messages = (_explain(source, details) for details in _causes(error)[:_MAX_ERRORS_SHOWN])
            raise InputError("\n".join(messages)) from None
        parsed._source = source
        return parsed

    def part(self, kind: type[M], data: Any, key_path: KeyPath) -> M:
        """Validate the data at `key_path` against a schema that was not known when the file was read."""
        try:
            return kind.model_validate(data)
        except ValidationError as error:
            moved = (details | {"loc": (*key_path, *details["loc"])} for details in _causes(error))
            raise InputError("\n".join(_explain(self._source, details) for details in moved)) from None

    def input_error(self, key_path: KeyPath, problem: str) -> InputError:
        """Return an error that names this file, and the line of the value at `key_path`."""
        return InputError(self._source.describe(key_path, problem))


def included(kind: type[UserFile]) -> BeforeValidator:
    """Return a validator for a section that may also be given as the relative path of another file."""

    def load(value: Any, info: ValidationInfo) -> Any:
        if not isinstance(value, str):
            return value
        return kind.load((info.context or Path()) / value.replace("\\", "/"))

    return _OrPlain(load)


def _causes(error: ValidationError) -> list[Any]:
    """List pydantic's errors. Leave out "too short" for a list that is so only because of bad entries."""
    errors = error.errors()
    parents = {details["loc"][:depth] for details in errors for depth in range(len(details["loc"]))}
    return [
        details for details in errors if not (details["type"] == "too_short" and details["loc"] in parents)
    ]


def _explain(source: SourceMap, details: Mapping[str, Any]) -> str:
    """Reword one of pydantic's errors for the user."""
    key_path, cause = details["loc"], details.get("ctx", {}).get("error")
    if cause is not None:
        return source.describe((*key_path, *getattr(cause, "key_path", ())), str(cause))
    if details["input"] is None:
        return source.describe(key_path, "this has no value; give it one, or leave it out")
    if details["type"] == "missing":
        return source.describe(key_path, "this key is required")
    if details["type"] in ("model_type", "dict_type"):
        return source.describe(key_path, "expected lines of `key: value`")
    if details["type"] == "too_short":
        return source.describe(key_path, f"needs at least {details['ctx']['min_length']} entry")
    given = f", not '{excerpt(details['input'])}'" if isinstance(details["input"], str | int | float) else ""
    return source.describe(key_path, details["msg"].removeprefix("Input ").replace("tuple", "list") + given)
