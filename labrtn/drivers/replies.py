"""Reads the replies that several instruments have in common: the error queue and the identity."""

from collections.abc import Callable, Mapping

from labrtn.drivers.link import Link

EntryParser = Callable[[str], tuple[int, str | None]]


def error_entry(reply: str) -> tuple[int, str]:
    """Parse one entry of an error queue, such as `+100,"Undefined GPIB command."`, into code and text."""
    code, text = reply.split(",", 1)
    return int(code), text.strip('"')


class ErrorQueue:
    """An instrument's queue of up to `capacity` errors, of which `query` takes the oldest.

    `parse` returns an entry's code and text. The code 0 ends the queue, and no text means a mere notice.
    """

    def __init__(self, link: Link, query: str, capacity: int, parse: EntryParser = error_entry) -> None:
        self._link, self._query, self._capacity, self._parse = link, query, capacity, parse
        # Reading removes an entry from the instrument, so it is kept here in case the rest is postponed.
        self._unreported: dict[int, str] = {}

    def drain(self) -> dict[int, str]:
        """Empty the queue, and return the texts by their codes."""
        for _ in range(self._capacity + 1):
            if self._link.query(self._query, self._keep) == 0:
                break
        errors, self._unreported = self._unreported, {}
        return errors

    def _keep(self, reply: str) -> int:
        code, text = self._parse(reply)
        if code and text is not None:
            self._unreported[code] = text
        return code


def describe_errors(errors: Mapping[int, str]) -> str:
    return "; ".join(f"error {code} ({text})" for code, text in errors.items())


def identity_of(model: str) -> Callable[[str], str]:
    """Return a parser for `*IDN?` that accepts only a reply with this model's name in it."""

    def parse(reply: str) -> str:
        if model not in reply:
            raise ValueError(reply)
        return reply

    return parse
