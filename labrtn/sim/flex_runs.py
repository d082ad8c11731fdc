"""Measurements of the B1500A model, which unfold as time passes."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from labrtn.drivers import flex
from labrtn.drivers.flex import Floats
from labrtn.sim.chip import Source
from labrtn.sim.instrument import RefusedError
from labrtn.sim.smu import Smu
from labrtn.sim.telegraph import pink_noise

_CONVERSION_TIME = 40e-6  # on top of the integration time
_SWEEP_STEP_TIME = 1e-3


@dataclass
class Run:
    channels: Sequence[Smu]
    ranges: Sequence[int]
    times: Floats
    aperture: float
    end: float
    steps: deque[tuple[float, Smu, Source]] = field(
        default_factory=deque
    )  # changes of a source, in time order
    afterwards: Sequence[tuple[Smu, Source]] = ()
    if_aborted: Sequence[tuple[Smu, Source]] = ()
    stops_on_fault: bool = False
    index: Floats | None = None  # of a sampling run
    swept: tuple[Smu, Floats] | None = None
    done: int = 0

    def start(self, rng: np.random.Generator) -> None:
        count = len(self.times)
        self.drawn = np.zeros((len(self.channels), count))
        self._flicker = pink_noise(rng, count)

    def catch_up(self, now: float) -> None:
        while self.steps and self.steps[0][0] <= now:
            at, smu, source = self.steps.popleft()
            self._sample_before(at)
            smu.output(at, source, recorded=self.swept is None or self.done in (0, len(self.times) - 1))
        self._sample_before(np.nextafter(now, np.inf))

    def _sample_before(self, until: float) -> None:
        due = slice(self.done, int(np.searchsorted(self.times, until)))
        if due.stop > due.start:
            for row, smu in zip(self.drawn, self.channels, strict=True):
                row[due] = smu.draw(self.times[due], self.aperture, self._flicker[due])
            self.done = due.stop


def spot(t: float, channels: Sequence[Smu], ranges: Sequence[int], aperture: float) -> Run:
    return Run(channels, ranges, np.array([t]), aperture, t + aperture + _CONVERSION_TIME)


def sweep(
    t: float, channels: Sequence[Smu], aperture: float, source: Smu, settings: dict[str, list[float]]
) -> Run:
    _, mode, _, start, stop, count, *compliance = settings["WV"]
    hold, delay, *_ = settings["WT"]
    volts = np.geomspace(start, stop, int(count)) if mode in (2, 4) else np.linspace(start, stop, int(count))
    volts = np.append(volts, volts[::-1]) if mode > 2 else volts
    levels = [source.checked(float(v), compliance[0] if compliance else None, 223) for v in volts]
    pitch = delay + len(channels) * aperture + _SWEEP_STEP_TIME
    starts = t + hold + pitch * np.arange(len(volts))
    steps = deque((float(at), source, level) for at, level in zip(starts, levels, strict=True))
    abort, post = settings["WM"]
    return Run(
        channels,
        [smu.range_code for smu in channels],
        starts + delay,
        aperture,
        float(starts[-1] + pitch),
        steps,
        afterwards=[(source, levels[0 if post == 1 else -1])],
        if_aborted=[(source, levels[0])],
        stops_on_fault=abort == 2,
        swept=(source, np.array([level.volts for level in levels])),
    )


def sampling(
    t: float,
    channels: Sequence[Smu],
    aperture: float,
    stepped: dict[Smu, tuple[Source, Source]],
    settings: dict[str, list[float]],
    skips: int,
) -> Run:
    """Unverified: illegal combinations of MT and ML are refused here with error 120."""
    hold, interval, number, base_hold = settings["MT"]
    count, fast, spacing = int(number), interval < 2e-3, int(settings["ML"][0])
    per_decade = {code: points for points, code in flex.LOG_MODES.items()}.get(spacing)
    most = 1 + 11 * per_decade if per_decade else flex.MOST_SAMPLES // len(channels)
    too_fast = interval < 100e-6 + 20e-6 * (len(channels) - 1) - 1e-12
    if (
        count > most
        or too_fast
        or (hold < 0 and not fast)
        or (fast and (per_decade or any(s.adc for s in channels)))
    ):
        raise RefusedError(120)
    ranges = [smu.range_code for smu in channels]
    if fast:  # no auto ranging, and averaging is cut back to fit
        ranges = [code if code < 0 else -19 for code in ranges]
        aperture = min(aperture, interval - _CONVERSION_TIME)
    if per_decade:
        index = flex.log_indices(per_decade, count)
    else:  # a sample that falls due while the channel is busy is skipped
        stride = 1 if fast else int(np.ceil(len(channels) * (aperture + _CONVERSION_TIME) / interval))
        index = 1 + stride * np.arange(count) + skips * (np.arange(count) >= count // 2)
        index = index[index <= count] if fast else index
    zero = t + max(base_hold, -hold)
    times = zero + hold + (index - 1) * interval
    steps = [(at, smu, levels[k]) for k, at in enumerate((t, zero)) for smu, levels in stepped.items()]
    abort, post = settings["MSC"]
    return Run(
        channels,
        ranges,
        times,
        aperture,
        float(times[-1] + aperture + _CONVERSION_TIME),
        deque(steps),
        afterwards=[(smu, levels[int(post) - 1]) for smu, levels in stepped.items()],
        if_aborted=[(smu, levels[0]) for smu, levels in stepped.items()],  # unverified
        stops_on_fault=abort == 2,
        index=index.astype(float),
    )
