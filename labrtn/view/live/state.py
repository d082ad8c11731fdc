"""Builds the answer to each request of the live page, as HTML or as values that JSON can carry.

`server` calls one method of `LivePage` for each route, and `static/page.js` shows the answers. The server
keeps nothing about a browser, so several browsers can show different traces. A link names a trace, as in
"rtn/12", or a device, as in "device/28".
"""

import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, TypeVar

from labrtn.core.formatting import setting_text
from labrtn.errors import InputError
from labrtn.reports.monitor import RunMonitor, count_reasons
from labrtn.reports.overview import overview
from labrtn.store.journal import trace_name
from labrtn.store.layout import SWEEPS
from labrtn.view.charts.chart import Chart
from labrtn.view.charts.chip import MODE, chip_chart, colourings
from labrtn.view.charts.trace import Window
from labrtn.view.html.markup import part, render
from labrtn.view.live import bokeh_backend
from labrtn.view.live.background import BackgroundCache, FrameStore, PopulationWorker
from labrtn.view.live.reviewing import by_influence, make_correction

if TYPE_CHECKING:
    from labrtn.pipeline.review import Review
    from labrtn.view.charts.inspection import Inspector

T = TypeVar("T")
Answer = dict[str, Any]

_FIT_TIMEOUT = 0.5  # seconds to wait for a fit before the samples are shown without it
_MAX_LISTED = 200  # untrusted traces, and corrections
_MAX_CHOICES = 1000  # in the menu of traces


class LivePage:
    """The contents of the live page for one run. Several threads may call it at once.

    Args:
        monitor: Follows the run.
        frames: The empty plots that the page will ask for.
        options: The statistics' options `untrusted`, `flagged` and `review`.
    """

    def __init__(self, monitor: RunMonitor, frames: FrameStore, options: dict[str, bool]) -> None:
        self._monitor, self._lock = monitor, threading.Lock()
        self.frames = frames
        self._review: Review | None = None
        self._reviewing = threading.Lock()  # a separate lock, so that a refit does not block the page
        self._inspector = ThreadPoolExecutor(1).submit(_inspector_of, monitor)
        self._fits = BackgroundCache(lambda key: self._inspector.result().fit(key.partition(" ")[0]))
        self._population = PopulationWorker(monitor.path, monitor.asked_results, options)
        if latest := self._latest():
            self._fits.get(self._key(latest), 0)  # loads the compiled analysis code while the browser starts

    def close(self) -> None:
        """Stop the process that computes the statistics."""
        self._population.close()

    def page(self, *, reviewing: bool = False) -> str:
        """Return the HTML of the page. With `reviewing`, it has the buttons for corrections."""
        monitor = self._monitor
        with self._lock:
            monitor.refresh()
            choices = colourings(monitor)
            first = (
                MODE
                if monitor.status["state"] == "running" and not monitor.summaries
                else next(iter(choices), "")
            )
            return render(
                "page.html", run=overview(monitor), colourings=choices, colouring=first, reviewing=reviewing
            )

    def state(self) -> Answer:
        """Refresh the run, and return its header and a stamp for each other part of the page.

        The page polls this, and fetches a part again only when the part's stamp has changed.
        """
        monitor = self._monitor
        with self._lock:
            monitor.refresh()
            self._population.ask(monitor.results_stamp)
            now = overview(monitor)
            return {
                "html": part("overview", now),
                "title": f"{now.name}: {now.state}",
                "latest": self._latest(),
                "running": now.state == "running",
                "traces": monitor.stamp,
                "corrections": monitor.corrections.version,
                "modes": monitor.journal_position,
                "population": self._population.version,
                "population_note": part(
                    "population_note", self._population.latest, self._population.is_behind
                ),
            }

    def chip(self, colouring: str, link: str) -> Answer:
        """Return the chip map in this colouring, with a frame around the device of `link`."""
        with self._lock:
            if colouring not in colourings(self._monitor):
                raise InputError(f"this run has no map of {colouring!r}")
            device = self._monitor.device_of(link) if link in self._monitor.jobs else _device_in(link)
            return {"panels": _panels([chip_chart(self._monitor, colouring, device)], name="chip")}

    def trace(self, link: str, window: Window) -> Answer:
        """Return the plots and tables of a trace, or of a device's latest trace.

        If the fit is not ready, the answer has only the samples and is marked `pending`. With a `window`, it
        has only the plots against time, for that range.
        """
        monitor = self._monitor
        with self._lock:
            device = monitor.device_of(link) if link in monitor.jobs else _device_in(link)
            if link not in monitor.jobs:
                link = self._latest_of(monitor.links.get(device, [])) if device is not None else ""
            choices = self._choices(device, link)
            corrections = monitor.corrections.of(monitor.jobs[link].trace) if link else []
        about = {
            "link": link,
            "choices": choices,
            "owner": monitor.jobs[link].trace.get("device") if link else None,
            "device": monitor.devices.get(-1 if device is None else device),
        }
        if not link:
            return {
                **about,
                "html": part("no_trace", about["device"]),
                "timeline": [],
                "views": [],
                "tables": "",
            }
        # The first fit loads the compiled analysis code, which takes too long to wait for.
        fitted = self._fits.get(self._key(link), _FIT_TIMEOUT if self._fits.has_any and not window else 0)
        inspection = fitted or self._inspector.result().read(link)
        timeline = inspection.timeline(window)
        answer = {
            "pending": not fitted,
            "timeline": _panels([timeline, *filter(None, [timeline.lower_panel])]),
        }
        if window:
            return answer
        return answer | {
            **about,
            "html": part("trace_heading", inspection, about["device"], not fitted, corrections),
            "views": _panels(inspection.views),
            "tables": part("trace_tables", inspection, corrections),
        }

    def choices(self, link: str) -> Answer:
        """Return the entries of the menu of traces, for the device of this trace."""
        with self._lock:
            known = link in self._monitor.jobs
            return {"choices": self._choices(self._monitor.device_of(link), link) if known else []}

    def population(self) -> Answer:
        """Return the latest findings and population charts."""
        latest = self._population.latest
        return {"findings": part("findings", latest["findings"]), "panels": _panels(latest["charts"])}

    def untrusted_traces(self) -> Answer:
        """Return the list of untrusted traces, their order for a review, and the list of corrections."""
        with self._lock:
            traces, corrections = self._monitor.untrusted_traces(), self._monitor.listed_corrections()
            queue = by_influence(self._monitor, traces)
        return {
            "html": part("untrusted_traces", count_reasons(traces), _newest_first(traces), len(traces), True),
            "queue": queue,
            "corrections": part("corrections", _newest_first(corrections), len(corrections)),
        }

    def correct(self, request: Answer) -> Answer:
        """Make the correction that the page asks for. The next `state` shows it."""
        from labrtn.pipeline.review import Review  # late, so that the page opens sooner

        with self._reviewing:
            self._review = self._review or Review(self._monitor.path, self._monitor.asked_results)
            made = make_correction(self._review, request)
        return {"number": made.number, "text": f"{'Undone' if made.undone else 'Done'}: {made}."}

    def _key(self, link: str) -> str:
        """Return the key of a trace's fit in the cache. It changes with each correction of the trace."""
        corrections = self._monitor.corrections.of(self._monitor.jobs[link].trace)
        return f"{link} {[correction.number for correction in corrections]}"

    def _latest(self) -> str:
        """Return the link to show by default. After the run has ended, prefer a trace to a sweep."""
        if self._monitor.status["state"] == "running":
            return next(reversed(self._monitor.jobs), "")
        return self._latest_of(list(self._monitor.jobs))

    @staticmethod
    def _latest_of(links: list[str]) -> str:
        """Return the last link that is not a sweep, or else the last link, or else ""."""
        for link in reversed(links):
            if link.partition("/")[0] not in SWEEPS:
                return link
        return links[-1] if links else ""

    def _choices(self, device: int | None, link: str) -> list[tuple[str, str]]:
        """Return the link and label of each trace of the device, or of the 1,000 around `link`.

        A run without a chip lists all of its traces.
        """
        links = self._monitor.links.get(device, [])
        start = max(links.index(link) - _MAX_CHOICES // 2, 0) if link else 0
        return [(each, self._menu_label(each)) for each in links[start : start + _MAX_CHOICES]]

    def _menu_label(self, link: str) -> str:
        entry, summary = self._monitor.jobs[link].trace, self._monitor.summaries.get(link)
        text = trace_name(entry)
        if stress := entry.get("stress_planned"):
            text += f", after {setting_text(stress, 's')}"
        elif (vg := entry.get("vg")) is not None:
            text += f", at {setting_text(vg, 'V')}"
        return f"{text} (untrusted)" if summary and not summary.trusted else text


def _newest_first(items: list[T]) -> list[T]:
    """Return as many of the last items as the page lists, in reverse order."""
    return items[-_MAX_LISTED:][::-1]


def _inspector_of(monitor: RunMonitor) -> "Inspector":
    """Return an `Inspector`. Its imports take a second, so this runs on a thread while the page loads."""
    from labrtn.view.charts.inspection import Inspector

    return Inspector(monitor)


def _device_in(link: str) -> int | None:
    """Return the number in a link such as "device/28", or None."""
    number = link.removeprefix("device/")
    return int(number) if number.isdecimal() else None


def _panels(charts: Sequence[Chart], name: str = "") -> list[Answer]:
    """Convert charts to the panels that `static/plots.js` shows."""
    return [
        {
            "name": name or chart.name,
            "title": chart.title,
            "caption": chart.caption,
            "legend": part("legend", chart),
            "plot": bokeh_backend.contents(chart) if chart.marks else None,
        }
        for chart in charts
    ]
