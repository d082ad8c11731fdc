"""The base of every file that users write, and the messages for their mistakes."""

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
_log = logging.getLogger("labrtn")

AnyCase = BeforeValidator(lambda value: plain_word(value) if isinstance(value, str) else value)


class _OrPlain(BeforeValidator):
    """Also takes one plain value, and says so in the schema."""

    def __get_pydantic_json_schema__(self, schema: Any, handler: GetJsonSchemaHandler) -> dict[str, Any]:
        return {"anyOf": [handler(schema), {"type": ["number", "string"]}]}


def _as_list(value: Any, info: ValidationInfo) -> Any:
    """Wrap a single value in a list, unless its comma may part two values rather than mark decimals."""
    if not isinstance(value, str | int | float):
        return value
    text = plain_word(str(value))
    if "," not in text and ";" not in text:
        return [value]
    decimal = re.fullmatch(r"([-+−]?\d*),(\d+) ?([^,;]*)", text) if len(text) < 100 else None
    if decimal and not (re.fullmatch(r"\+?[1-9]\d*", decimal[1]) and decimal[2][0] != "0"):
        return [value]  # 0,5 and -1,2 and 1,05 make no lists
    if decimal and decimal[3] and (len(decimal[2]) == 1 or decimal[3].endswith("v")):
        _log.warning("%s: '%s' is read as one value, with a decimal comma.", info.field_name, value)
        return [value]
    listed = ", ".join(part.strip() for part in re.split("[,;]", excerpt(value)))
    one = f", or one value with a point, {text.replace(',', '.')}" if decimal else ""
    raise ValueError(f"'{excerpt(value)}' is not one clear value; write a list in brackets, [{listed}]{one}")


OneOrMany = _OrPlain(_as_list)


class ConfigError(ValueError):
    """A mistake at a place below the model that is being checked."""

    def __init__(self, key_path: KeyPath, problem: str) -> None:
        super().__init__(problem)
        self.key_path = key_path


def choices(wrong: str, allowed: Iterable[str]) -> str:
    names = list(allowed)
    close = get_close_matches(excerpt(wrong), names, n=1)
    return f"{f'did you mean {close[0]!r}? ' if close else ''}Allowed: {', '.join(names)}"


class Section(BaseModel):
    """Part of a user's file. An unknown key is an error."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True, defer_build=True
    )

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if not isinstance(data, Mapping) or cls.model_config["extra"] == "allow":
            return data
        for key in data:
            if key not in cls.model_fields:
                raise ConfigError((key,), f"unknown key; {choices(str(key), cls.model_fields)}")
        free_text = [name for name, field in cls.model_fields.items() if field.default == ""]
        return {key: "" if value is None and key in free_text else value for key, value in data.items()}


class UserFile(Section):
    """A whole file, which remembers its lines so that later checks can point at them."""

    _source: SourceMap = PrivateAttr(default_factory=lambda: SourceMap("given in Python"))

    @classmethod
    def load(cls, path: Path) -> Self:
        data, source = read_yaml(path)
        return cls.parse(data, source, path.parent)

    @classmethod
    def parse(cls, data: Any, source: SourceMap, folder: Path = Path()) -> Self:
        try:
            parsed = cls.model_validate(data, context=folder)
        except ValidationError as error:
            messages = (_explain(source, details) for details in _causes(error)[:_MAX_ERRORS_SHOWN])
            raise InputError("\n".join(messages)) from None
        parsed._source = source
        return parsed

    def part(self, kind: type[M], data: Any, key_path: KeyPath) -> M:
        """Check the data at one place in this file against a schema that was not known when it was read."""
        try:
            return kind.model_validate(data)
        except ValidationError as error:
            moved = (details | {"loc": (*key_path, *details["loc"])} for details in _causes(error))
            raise InputError("\n".join(_explain(self._source, details) for details in moved)) from None

    def input_error(self, key_path: KeyPath, problem: str) -> InputError:
        return InputError(self._source.describe(key_path, problem))


def included(kind: type[UserFile]) -> BeforeValidator:
    """A value that is written in place, or is the path of another file, relative to this one."""

    def load(value: Any, info: ValidationInfo) -> Any:
        if not isinstance(value, str):
            return value
        return kind.load((info.context or Path()) / value.replace("\\", "/"))

    return _OrPlain(load)


def _causes(error: ValidationError) -> list[Any]:
    """Return the mistakes, without that of a list which is too short only because its entries are bad."""
    mistakes = error.errors()
    parents = {mistake["loc"][:k] for mistake in mistakes for k in range(len(mistake["loc"]))}
    return [m for m in mistakes if not (m["type"] == "too_short" and m["loc"] in parents)]


def _explain(source: SourceMap, details: Mapping[str, Any]) -> str:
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
