"""The command that serves the live page."""

import gc
import sys
import threading
from typing import Annotated

from typer import Option

from labrtn.cli.options import RunPath
from labrtn.cli.report import Flagged, Results, Untrusted


def watch(
    run: RunPath,
    port: Annotated[
        int | None,
        Option(metavar="N", min=0, max=65535, help="0 takes any free port. Default: 5006 if that is free."),
    ] = None,
    address: Annotated[
        str, Option(metavar="HOST", help="0.0.0.0 shows the page to other computers, with no password.")
    ] = "127.0.0.1",
    browser: Annotated[bool, Option(help="Open the page in a browser.")] = True,
    results: Results = "online",
    untrusted: Untrusted = False,
    flagged: Flagged = False,
    review: Annotated[
        bool | None, Option(help="--review lets the page make corrections, and --no-review ignores them.")
    ] = None,
) -> None:
    """Show a run on a live page. It cannot disturb a campaign, and without --review it only reads."""
    from labrtn.reports.monitor import RunMonitor
    from labrtn.view.live.background import FrameStore
    from labrtn.view.live.server import Server

    frames = FrameStore()  # first, so that they are made while the run is read
    monitor = RunMonitor(run, results, review=review is not False)
    with Server(address, port, review=bool(review)) as server:
        print(server.url, flush=True)
        reach = "" if server.is_local else "Anyone who can reach this computer can see the run. "
        print(f"{reach}Ctrl-C closes the page, and leaves the run alone.", file=sys.stderr, flush=True)
        if browser:
            threading.Thread(target=_open, args=(server.url,), daemon=True).start()
        gc.disable()  # the imports make no garbage, and looking for it would delay the page
        from labrtn.view.live.state import LivePage  # while the browser starts

        gc.freeze()
        gc.enable()
        server.serve(
            LivePage(
                monitor, frames, {"untrusted": untrusted, "flagged": flagged, "review": review is not False}
            )
        )


def _open(url: str) -> None:
    """With no screen, the browser found would be a text one, which takes over the terminal."""
    import os
    import webbrowser

    if sys.platform != "linux" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER"))):
        webbrowser.open(url)
