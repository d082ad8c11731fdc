"""Lays out the B1500A model's measurements in time: spot measurements, sweeps and sampling runs.

Each function turns the FLEX settings into a `FlexRun`, which lists when each source changes and when each
sample is taken. The run then draws its currents from the virtual devices as time passes.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from labrtn.core.arrays import Floats
from labrtn.sim.hardware import Hardware
from labrtn.sim.instruments.flex_syntax import FlexError
from labrtn.sim.instruments.model import RefusedError
from labrtn.sim.instruments.smu import FIXED_100_MA, Smu, voltage_range
from labrtn.sim.physics.devices import Source
from labrtn.sim.physics.noise import pink_noise

LOG_SWEEPS = (2, 4)  # modes of WV. The modes 1 and 3 are linear.

_DOUBLE_SWEEPS = (3, 4)  # modes of WV that go there and back
_AUTO_ABORT = 2  # the first argument of WM and MSC
_END_AT_FIRST = 1  # their second argument: end at the start or base level, and not at the stop or bias level
_CONVERSION_TIME = 40e-6  # seconds, on top of the integration time
_MAX_VALUES = 100_001  # in an evenly spaced run, over all its channels
_MAX_DECADES = 11  # in a log run
_FAST_BELOW = 2e-3  # seconds: a shorter interval uses high-speed sampling
_MIN_INTERVAL, _PER_EXTRA_CHANNEL = 100e-6, 20e-6  # seconds
_POINTS_PER_DECADE = {2: 10, 3: 25, 4: 50, 5: 100, 6: 250, 7: 500}  # by ML code
_SWEEP_STEP_TIME = 1e-3  # seconds


@dataclass
class FlexRun:
    """One measurement in progress. Times are seconds on the simulator's clock.

    Attributes:
        ranges: The code of each channel's current range.
        times: The start of each sample.
        steps: The changes of a source that are still to come, in order of time: when, which SMU, and to what.
        afterwards: The sources' levels after the run has ended.
        if_aborted: Their levels after an abort.
        stops_on_fault: Whether compliance or an overflow aborts the run.
        index: In a sampling run, the number of each sample.
        swept: In a sweep, the swept SMU and its voltages.
        done: How many samples have been taken.
    """

    channels: Sequence[Smu]
    ranges: Sequence[int]
    times: Floats
    aperture: float
    end: float
    steps: deque[tuple[float, Smu, Source]] = field(default_factory=deque)
    afterwards: Sequence[tuple[Smu, Source]] = ()
    if_aborted: Sequence[tuple[Smu, Source]] = ()
    stops_on_fault: bool = False
    index: Floats | None = None
    swept: tuple[Smu, Floats] | None = None
    done: int = 0

    def start(self, rng: np.random.Generator) -> None:
        count = len(self.times)
        self.drawn = np.zeros((len(self.channels), count))
        self._flicker = pink_noise(rng, count)

    def catch_up(self, now: float) -> None:
        """Make the changes and take the samples that are due by now, in order of time."""
        while self.steps and self.steps[0][0] <= now:
            at, smu, source = self.steps.popleft()
            self._sample_before(at)
            # Of a sweep, only the two ends go into the chip's record.
            recorded = self.swept is None or self.done in (0, len(self.times) - 1)
            smu.output(at, source, recorded=recorded)
        self._sample_before(np.nextafter(now, np.inf))

    def _sample_before(self, until: float) -> None:
        due = slice(self.done, int(np.searchsorted(self.times, until)))
        if due.stop > due.start:
            for row, smu in zip(self.drawn, self.channels, strict=True):
                row[due] = smu.draw(self.times[due], self.aperture, self._flicker[due])
            self.done = due.stop


def spot(
    t: float, channels: Sequence[Smu], ranges: Sequence[int], aperture: float, hardware: Hardware
) -> FlexRun:
    """Return a run of one sample that starts at time `t`."""
    if max(ranges) >= 0:  # automatic ranging
        t += hardware.ranging_time
    return FlexRun(channels, ranges, np.array([t]), aperture, t + aperture + _CONVERSION_TIME)


def sweep(
    t: float,
    channels: Sequence[Smu],
    aperture: float,
    source: Smu,
    settings: dict[str, list[float]],
    hardware: Hardware,
) -> FlexRun:
    """Return the staircase sweep that the settings WV, WT and WM describe."""
    _, mode, range_code, start, stop, count, *compliance = settings["WV"]
    hold, delay, *_ = settings["WT"]
    if any(smu.range_code >= 0 for smu in channels):  # automatic ranging
        delay += hardware.ranging_time
    source.require_on()
    source.set_output_range(t, voltage_range(max(start, stop, key=abs), range_code))
    spaced = np.geomspace if mode in LOG_SWEEPS else np.linspace
    volts = spaced(start, stop, int(count))
    if mode in _DOUBLE_SWEEPS:
        volts = np.append(volts, volts[::-1])
    limit = compliance[0] if compliance else None
    levels = [source.checked(float(v), limit, FlexError.BAD_SWEEP_COMPLIANCE, range_code) for v in volts]
    pitch = delay + len(channels) * aperture + _SWEEP_STEP_TIME
    starts = t + hold + pitch * np.arange(len(volts))
    steps = deque((float(at), source, level) for at, level in zip(starts, levels, strict=True))
    abort, post = settings["WM"]
    return FlexRun(
        channels,
        [smu.range_code for smu in channels],
        starts + delay,
        aperture,
        float(starts[-1] + pitch),
        steps,
        afterwards=[(source, levels[0] if post == _END_AT_FIRST else levels[-1])],
        if_aborted=[(source, levels[0])],
        stops_on_fault=abort == _AUTO_ABORT,
        swept=(source, np.array([level.volts for level in levels])),
    )


def sampling(
    t: float,
    channels: Sequence[Smu],
    aperture: float,
    stepped: dict[Smu, tuple[Source, Source]],
    settings: dict[str, list[float]],
    skips: int,
    hardware: Hardware,
) -> FlexRun:
    """Return the sampling run that the settings MT, ML and MSC describe.

    `stepped` has the two levels that MV gave each source, and `skips` is the number of samples that a fault
    drops. Unverified: that an illegal combination of MT and ML gives error 120.
    """
    hold, interval, number, base_hold = settings["MT"]
    count = int(number)
    fast = interval < _FAST_BELOW
    per_decade = _POINTS_PER_DECADE.get(int(settings["ML"][0]))
    max_count = 1 + _MAX_DECADES * per_decade if per_decade else _MAX_VALUES // len(channels)
    too_fast = interval < _MIN_INTERVAL + _PER_EXTRA_CHANNEL * (len(channels) - 1) - 1e-12
    needs_fast = hold < 0
    needs_slow = per_decade or any(smu.adc for smu in channels)  # or the high-resolution converter
    if count > max_count or too_fast or (needs_fast and not fast) or (needs_slow and fast):
        raise RefusedError(FlexError.BAD_VALUE)
    ranges = [smu.range_code for smu in channels]
    if fast:  # no auto ranging, and averaging is cut back to fit
        ranges = [code if code < 0 else FIXED_100_MA for code in ranges]
        aperture = min(aperture, interval - _CONVERSION_TIME)
    if per_decade:
        index = _log_indices(per_decade, count, hardware.log_duplicates)
    else:  # a sample that falls due while the channel is busy is skipped
        busy = (1 if fast else len(channels)) * (aperture + hardware.sample_overhead)
        stride = int(np.ceil(busy / interval - 1e-9))
        index = hardware.first_index + stride * np.arange(count)
        index[count // 2 :] += skips
        if fast:  # it stops at the last index, and not after so many samples
            index = index[index <= max(count, index[0])]
    if any(abs(code) < smu.compliance_range for code, smu in zip(ranges, channels, strict=True)):
        t += hardware.ranging_time
    zero = t + max(base_hold, -hold)  # when the sources go from their base level to their bias level
    times = zero + hold + (index - 1) * interval * (1 + hardware.clock_error)
    # The guide is unclear whether the sources step together or in order of slot. The second is the riskier.
    by_slot = sorted(stepped.items(), key=lambda item: item[0].slot)
    steps = [(t, smu, base) for smu, (base, _) in by_slot]
    steps += [(zero, smu, bias) for smu, (_, bias) in by_slot]
    abort, post = settings["MSC"]
    return FlexRun(
        channels,
        ranges,
        times,
        aperture,
        float(times[-1] + aperture + _CONVERSION_TIME),
        deque(steps),
        afterwards=[(smu, base if post == _END_AT_FIRST else bias) for smu, (base, bias) in stepped.items()],
        if_aborted=[(smu, base) for smu, (base, _) in stepped.items()],  # unverified
        stops_on_fault=abort == _AUTO_ABORT,
        index=index.astype(float),
    )


def _log_indices(per_decade: int, count: int, duplicates: str) -> NDArray[np.int64]:
    """Return the indices nearest to even log spacing. `duplicates` says what to do where two coincide."""
    indices: list[int] = []
    point = 0
    while len(indices) < count:
        nearest = round(10 ** (point / per_decade))
        last = indices[-1] if indices else 0
        if nearest > last or duplicates == "repeat":
            indices.append(nearest)
        elif duplicates == "shift":
            indices.append(last + 1)
        point += 1
    return np.array(indices)
