"""The ways in which labrtn refuses to go on, or says that it is in doubt."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Diagnostic:
    """A remark on a result. Programs read the code, and people read the message."""

    code: str
    message: str
    withholds_trust: bool = True


class InputError(ValueError):
    """The user's file, argument or array is at fault. The message names the cause and the cure."""


class BenchError(RuntimeError):
    """An instrument or the disk failed, refused a command or did not answer."""


class NoAnswerError(BenchError):
    """An instrument cannot be opened, or does not answer."""


class DamagedRunError(RuntimeError):
    """Stored bytes are missing, or are not those that were written."""
