"""The exceptions that labrtn raises, and `Diagnostic`, a warning that carries a code.

Programs tell errors apart by their type, and warnings by their code. Only people read the messages.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Diagnostic:
    """A warning or a remark on a result or a plan.

    Attributes:
        code: A short, stable name for programs, such as "no_matching_sweep".
        message: The explanation for people. Its wording may change.
        withholds_trust: Whether the result is marked as not trusted because of it.
    """

    code: str
    message: str
    withholds_trust: bool = True


class InputError(ValueError):
    """A file, an argument or an array from the user is not valid.

    The message names the cause and says what to do. The command line exits with the code 2.

    Example:
        >>> import labrtn
        >>> try:
        ...     labrtn.open_run("no-such-run")
        ... except labrtn.InputError as error:
        ...     print("no-such-run" in str(error))
        True
    """


class BenchError(RuntimeError):
    """An instrument or the disk failed, refused a command or did not answer.

    A run that raises it has first tried to switch the bench off. The command line exits with the code 1. A
    plug-in's driver raises it for any fault of its instrument.

    Example:
        >>> raise BenchError("the SMU reports that it is too hot")
        Traceback (most recent call last):
        labrtn.errors.BenchError: the SMU reports that it is too hot
    """


class NoAnswerError(BenchError):
    """An instrument cannot be opened, or does not answer."""


class TooSlowError(BenchError):
    """The computer or the bench cannot keep to the plan's schedule."""


class DamagedRunError(RuntimeError):
    """Stored data are missing, or do not match their checksum.

    `labrtn verify RUN` lists every damaged place. The command line exits with the code 1.

    Example:
        >>> issubclass(DamagedRunError, InputError)  # so `except InputError` does not hide damage
        False
    """
