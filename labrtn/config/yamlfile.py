"""Reads a YAML file into dicts, lists and text, and records the line of each value for error messages.

Every scalar stays text until a schema in `labrtn.config.models` gives it a type. YAML's own guesses, which
read `no` as False and `1:30` as 90, therefore never apply. Nothing in a file is executed, and the limits on
size and depth keep a damaged file from using up the memory.
"""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any

import yaml
from yaml.scanner import ScannerError

from labrtn.core.text import excerpt, read_text
from labrtn.errors import InputError

MAX_BYTES = 1_000_000
MAX_DEPTH = 30
MAX_VALUES = 200_000  # after aliases are expanded
_MAX_MESSAGE = 600  # characters; a message may quote a value of any length
_BACKSLASHES = "; put text with backslashes in single quotes"

KeyPath = tuple[str | int, ...]  # the keys and list positions that lead to a value


@dataclass
class SourceMap:
    """The name of a file, and the line on which each of its keys stands."""

    name: str
    lines: dict[KeyPath, int] = field(default_factory=dict)

    def describe(self, key_path: Sequence[str | int], problem: str) -> str:
        """Return a message of the form "file, line 7: steps.stress.vg: problem".

        If the key is not in the file, the line is that of the nearest section around it.
        """
        enclosing_paths = (tuple(key_path[:length]) for length in range(len(key_path), -1, -1))
        line = next((f", line {self.lines[start]}" for start in enclosing_paths if start in self.lines), "")
        keys = ".".join(excerpt(key) for key in key_path if isinstance(key, str))
        return f"{self.name}{line}: {keys + ': ' if keys else ''}{excerpt(problem, _MAX_MESSAGE)}"


def plain_word(text: str) -> str:
    """Return a word in lower case. Full-width letters from an East Asian keyboard become ASCII."""
    return unicodedata.normalize("NFKC", text).strip().lower()


class _Loader(yaml.BaseLoader):
    def fetch_flow_collection_start(self, token_class: Any) -> None:
        """Stop early at deeply nested brackets. PyYAML takes seconds to reach Python's recursion limit."""
        if self.flow_level > MAX_DEPTH:
            raise RecursionError
        super().fetch_flow_collection_start(token_class)


def read_yaml(path: Path) -> tuple[Any, SourceMap]:
    """Return a file's data and the lines of its keys. Keys are in lower case, and an empty value is None.

    Raises:
        InputError: If the file cannot be read, is not valid YAML, repeats a key or exceeds a limit.
    """
    text = read_text(path, max_bytes=MAX_BYTES).replace("\N{NO-BREAK SPACE}", " ")
    text = "\n".join(line.rstrip(" \t") for line in text.split("\n"))
    text = re.sub(r"^```\w*$", "", text, flags=re.MULTILINE)  # as pasted from a web page
    try:
        root = yaml.compose(text, Loader=_Loader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        problem = excerpt(error.problem, 200) + _hint(text, error)
        raise InputError(f"{path}, line {line}: not valid YAML: {problem}") from None
    except yaml.YAMLError:
        raise InputError(f"{path}: not a YAML text file") from None
    except (ValueError, OverflowError):  # an escape such as \U99999999 that names no character
        raise InputError(f"{path}: not valid YAML{_BACKSLASHES}") from None
    except RecursionError:
        raise InputError(f"{path}: nested deeper than {MAX_DEPTH} levels") from None
    if root is None:
        raise InputError(f"{path}: the file is empty")
    converter = _NodeConverter(SourceMap(str(path)))
    return converter.value(root, ()), converter.source


def _hint(text: str, error: yaml.MarkedYAMLError) -> str:
    """Return advice for a syntax error at a tab, or after a backslash in double quotes. Else return ""."""
    if not (isinstance(error, ScannerError) and error.problem_mark):
        return ""
    position = error.problem_mark.index
    token_so_far = text[error.context_mark.index : position] if error.context_mark else ""
    if token_so_far.startswith('"') and "\\" in token_so_far:
        return _BACKSLASHES
    return "; indent with spaces, not tabs" if text.startswith("\t", position) else ""


class _NodeConverter:
    """Converts PyYAML's tree of nodes to plain data, and fills in a `SourceMap` on the way."""

    def __init__(self, source: SourceMap) -> None:
        self.source = source
        self._values = 0

    def value(self, node: yaml.Node, key_path: KeyPath) -> Any:
        """Return a node as a list, a dict, a text or None."""
        self.source.lines.setdefault(key_path, node.start_mark.line + 1)
        self._values += 1
        if len(key_path) > MAX_DEPTH:
            raise self._error(node, f"nested deeper than {MAX_DEPTH} levels")
        if self._values > MAX_VALUES:
            raise self._error(node, f"more than {MAX_VALUES:,} values once aliases are expanded")
        if isinstance(node, yaml.SequenceNode):
            self._refuse_split_numbers(node.value)
            return [self.value(item, (*key_path, index)) for index, item in enumerate(node.value)]
        if isinstance(node, yaml.MappingNode):
            self._refuse_split_numbers([part for pair in node.value for part in pair])
            return self._mapping(node, key_path)
        quoted = getattr(node, "style", None)
        return None if not quoted and node.value.lower() in ("", "~", "null") else node.value

    def _mapping(self, node: yaml.MappingNode, key_path: KeyPath) -> dict[str, Any]:
        """Return a mapping with its keys in lower case. YAML's merge key `<<` supplies defaults."""
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key_node, value_node in node.value:
            if not isinstance(key_node, yaml.ScalarNode):
                raise self._error(key_node, "a key must be a plain name")
            key = plain_word(key_node.value)
            if key in own:
                raise self._error(
                    key_node, f"'{excerpt(key)}' repeats line {self.source.lines[*key_path, key]}"
                )
            self.source.lines[*key_path, key] = key_node.start_mark.line + 1
            value = self.value(value_node, (*key_path, key))
            if key == "<<" and isinstance(value, dict):
                merged |= value
            else:
                own[key] = value
        return merged | own

    def _refuse_split_numbers(self, nodes: Sequence[yaml.Node]) -> None:
        """Refuse a decimal comma inside brackets, where YAML would read `[1,5 s]` as the values 1 and 5 s."""
        for first, second in pairwise(nodes):
            touching = first.end_mark.index + 1 == second.start_mark.index
            both = ",".join(node.value for node in (first, second) if isinstance(node, yaml.ScalarNode))
            # The part after the comma has a unit, as in "1,5 s", or a leading zero, as in "1,05".
            if touching and re.fullmatch(r"[-+]?\d+,(\d+ *[^\d .eE].*|0\d+)", both):
                raise self._error(
                    first, f"inside brackets, '{excerpt(both)}' reads as two values; use a decimal point"
                )

    def _error(self, node: yaml.Node, problem: str) -> InputError:
        return InputError(f"{self.source.name}, line {node.start_mark.line + 1}: {problem}")
