"""Sends the user a message, such as an e-mail, when a run ends or needs attention. It uses Apprise.

Each message is sent by a new process that nothing waits for, so a slow network cannot delay the run. Apprise
URLs hold passwords and tokens. Only this module reads them, from environment variables, and they are never
written to a file or a message.
"""

import logging
import os
import socket
import subprocess
import sys
import threading
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from labrtn.engine.processes.children import detach, spawn
from labrtn.store.layout import NOTIFICATIONS

_MAX_SECONDS = 120.0  # to wait for one variable's services
_MAX_CHARACTERS = 1500


def notify(variables: Iterable[str], run: Path, outcome: str, details: str = "") -> None:
    """Start sending a message about a run to the URLs in these environment variables, and return at once.

    `outcome` follows the run's name in the title. Whether the message was sent is logged in the run's folder.
    """
    if names := list(variables):
        title = f"labrtn: {run.resolve().name} {outcome}"
        body = (
            f"{details[:_MAX_CHARACTERS]}\nThe run is in {run.resolve()} on {socket.gethostname()}.".strip()
        )
        arguments = str(run.resolve()), title, body, *names
        quiet = subprocess.DEVNULL
        with suppress(OSError, ValueError):
            detach(spawn("labrtn.engine.processes.notify", *arguments, stdout=quiet, stderr=quiet))


def check_variable(name: str) -> str | None:
    """Return why this environment variable cannot be used, or None if it can. Its value is never shown."""
    if not os.environ.get(name, "").strip():
        return f"the environment variable {name} is not set, so no message will be sent to it"
    if not _services(name):
        return f"the environment variable {name} holds a URL that Apprise does not know"
    return None


def deliver(name: str, title: str, body: str) -> bool:
    """Send a message to the URLs in this environment variable, and return whether all of them took it."""
    with suppress(Exception):  # the error's text might hold the URL
        services = _services(name)
        return bool(services and services.notify(body, title))
    return False


def _services(name: str) -> Any:
    """Return an Apprise object for the URLs in this environment variable, or None if they are not valid."""
    logging.getLogger("apprise").disabled = True  # it would log a URL that it cannot parse
    with suppress(Exception):
        import apprise

        services = apprise.Apprise()
        if services.add(os.environ.get(name, "")):
            return services
    return None


def _send(run: Path, title: str, body: str, names: list[str]) -> None:
    """Send a message to each variable's URLs, and log the outcomes. This runs in the child process."""

    def send_one(name: str) -> None:
        sent = deliver(name, title, body)
        now = datetime.now().astimezone().isoformat(timespec="seconds")
        with suppress(OSError), (run / NOTIFICATIONS).open("a", encoding="utf-8") as log:
            log.write(f"{now} {'sent' if sent else 'NOT SENT'} to {name}: {title}\n")

    senders = [threading.Thread(target=send_one, args=(name,), daemon=True) for name in names]
    for sender in senders:  # in parallel, so that a slow service holds up no other
        sender.start()
    for sender in senders:
        sender.join(_MAX_SECONDS)


if __name__ == "__main__":
    _send(Path(sys.argv[1]), sys.argv[2], sys.argv[3], sys.argv[4:])
    os._exit(0)
