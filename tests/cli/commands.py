"""Runs the command line in this process."""

import io
import sys
from contextlib import redirect_stderr, redirect_stdout
from types import SimpleNamespace
from unittest.mock import patch

import pytest

from labrtn.cli import main


def labrtn(*arguments, answer=""):
    out, err = io.StringIO(), io.StringIO()
    with (
        patch.object(sys, "argv", ["labrtn", *map(str, arguments)]),
        patch.object(sys, "stdin", io.StringIO(answer)),
        redirect_stdout(out),
        redirect_stderr(err),
        pytest.raises(SystemExit) as ended,
    ):
        main()
    return SimpleNamespace(code=ended.value.code or 0, out=out.getvalue(), err=err.getvalue())
