"""The command `watch`, which serves the live page of a run from `labrtn.view.live`."""

import gc
import sys
import threading
from typing import Annotated

from typer import Option

from labrtn.cli.options import ONLINE, Flagged, Results, RunPath, Untrusted


def watch(
    run: RunPath,
    port: Annotated[
        int | None,
        Option(
            metavar="N",
            min=0,
            max=65535,
            help="The page's port. 0 takes any free port. Default: 5006 if that is free.",
        ),
    ] = None,
    address: Annotated[
        str,
        Option(
            metavar="HOST",
            help="The address to listen on. 0.0.0.0 shows the page to other computers, with no password.",
        ),
    ] = "127.0.0.1",
    browser: Annotated[bool, Option(help="Open the page in a browser.")] = True,
    results: Results = ONLINE,
    untrusted: Untrusted = False,
    flagged: Flagged = False,
    review: Annotated[
        bool | None,
        Option(
            help="--review lets you make corrections on the page. --no-review ignores the stored ones. By "
            "default they are applied, but cannot be changed."
        ),
    ] = None,
) -> None:
    """Show a run on a live page in the browser.

    It cannot disturb a run that is measuring. Without --review, it only reads.
    """
    from labrtn.reports.monitor import RunMonitor
    from labrtn.view.live.background import FrameStore
    from labrtn.view.live.server import Server

    frames = FrameStore()  # first, so that its background work overlaps with reading the run
    monitor = RunMonitor(run, results, review=review is not False)
    with Server(address, port, review=bool(review)) as server:
        print(server.url, flush=True)
        reach = "" if server.is_local else "Anyone who can reach this computer can see the run. "
        print(f"{reach}Ctrl-C closes the page, and leaves the run alone.", file=sys.stderr, flush=True)
        if browser:
            threading.Thread(target=_open, args=(server.url,), daemon=True).start()
        gc.disable()  # garbage collection during the imports would only delay the page
        from labrtn.view.live.state import LivePage  # while the browser starts

        gc.freeze()
        gc.enable()
        server.serve(
            LivePage(
                monitor, frames, {"untrusted": untrusted, "flagged": flagged, "review": review is not False}
            )
        )


def _open(url: str) -> None:
    """Open the page in a browser, unless there is no screen. A text browser would take over the terminal."""
    import os
    import webbrowser

    if sys.platform != "linux" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER"))):
        webbrowser.open(url)
