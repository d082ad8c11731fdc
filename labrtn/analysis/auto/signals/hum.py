"""Finds hum (spectral lines) in a trace, and tracks each line's amplitude and phase at the real sample times.

The lines are fitted to the differences between successive samples. Drift vanishes there, and an RTN step
becomes one outlier, which is left out. A phasor is a line's amplitude and phase as one complex number.
"""

import numpy as np
from numba import njit
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from labrtn.analysis.auto.model.parameters import Hum
from labrtn.analysis.auto.model.scaled_trace import NONE, ScaledTrace, robust_sigma, subsample
from labrtn.core.arrays import Floats

Phasors = NDArray[np.complex128]
Line = tuple[float, float]  # its frequency and its penalty

MAINS = np.array([50.0, 60.0, 100.0, 120.0, 150.0, 180.0])  # Hz; sought by name where the clock is uneven
SCANNED = 1 << 14  # samples searched for lines; one too weak to show there is far below the noise
BLOCK = 32  # samples over which a line's phase is steady
BAND = 32  # bins of the spectrum whose median is the local noise floor
MIN_CYCLES, MAX_LINES = 8, 8  # anything slower is drift


def find_hum(residual: Floats, record: ScaledTrace) -> Hum:
    """Find and fit the spectral lines of `residual`. Without any, the result is empty."""
    rest, frequencies, penalty = residual, list[float](), 0.0
    for _ in range(4):  # strong lines hide weak ones
        if not (found := find_lines(rest, record)[: MAX_LINES - len(frequencies)]):
            break
        (diffs, usable), rest, before = _clean_differences(rest), rest.copy(), len(frequencies)
        for cycles in found:
            if line := _track(diffs, usable, rest, record, cycles):
                frequencies, penalty = [*frequencies, line[0] / record.dt], penalty + line[1]
        if len(frequencies) == before:
            break
    wave = np.nan_to_num(residual - rest, copy=False) if frequencies else NONE
    return Hum(wave, tuple(frequencies), float(np.sqrt(wave @ wave / len(residual))), penalty)


def find_lines(residual: Floats, record: ScaledTrace) -> list[float]:
    """Return the frequencies, in cycles a sample, that stand out of the spectrum, the strongest first."""
    if len(residual) < 8 * BLOCK:
        return []
    (diffs, usable), count = _clean_differences(residual[:SCANNED]), min(len(residual), SCANNED)
    duration = count - 1 if record.times is None else record.elapsed[count - 1]
    # Each entry is (coherence between successive blocks, frequency). The first is the limit that noise sets.
    mains = [(3.5 * (count / BLOCK) ** 0.5, 0.0)]
    named = MAINS * record.dt if record.times is not None else NONE
    for cycles in named[named * duration > MIN_CYCLES]:
        sums = _block_sums(diffs, usable, _carrier(record, cycles, count))[0]
        mains.append((abs(np.vdot(sums[:-1], sums[1:])) / (np.mean(abs(sums) ** 2) + 1e-300), cycles))
    if max(mains)[1]:  # neighbouring blocks agree on its phase
        return [float(max(mains)[1])]
    size = 1 << int(np.ceil(np.log2(count)))
    spectrum = np.fft.rfft(diffs, size)
    power = spectrum.real**2 + spectrum.imag**2
    bands = power[1:].reshape(-1, BAND)
    floor = np.sort(bands, axis=1)[:, BAND // 2] / np.log(2)
    floor = np.maximum(uniform_filter1d(floor, 3, mode="nearest"), floor)
    peaks = 1 + bands.argmax(axis=1) + BAND * np.arange(len(bands))
    peaks = peaks[(power[peaks] > (np.log(size) + 12) * floor) & (peaks * count >= MIN_CYCLES * size)]
    return [peak / size * (count - 1) / duration for peak in peaks[np.argsort(-power[peaks])]]


def _clean_differences(values: Floats) -> tuple[Floats, Floats]:
    """Return the differences of successive values, and a weight for each. Both are 0 at steps and gaps."""
    diffs = np.concatenate(([np.nan], values[1:] - values[:-1]))
    usable = np.abs(diffs) <= 4.5 * robust_sigma(subsample(diffs, 2048))
    diffs[~usable] = 0.0
    return diffs, usable.astype(np.float64)


def _track(diffs: Floats, usable: Floats, values: Floats, record: ScaledTrace, cycles: float) -> Line | None:
    """Fit one line near the frequency `cycles`, and subtract it in place from `values` and `diffs`.

    The phasor is a local least-squares fit, over the number of blocks that cross-validation prefers. Returns
    the refined frequency and the line's penalty, or None if the line predicts nothing.
    """
    carrier = _carrier(record, cycles, len(diffs))
    sums = _block_sums(diffs, usable, carrier)
    count, at, size = sums.shape[1], np.arange(sums.shape[1]), 4 << int(np.log2(sums.shape[1]))
    middles, half = np.minimum(BLOCK * at + BLOCK // 2, len(diffs) - 1), count // 2
    times = 1.0 * middles if record.times is None else record.elapsed[middles]
    peak = np.abs(np.fft.fft(sums[0], size)).argmax()
    detuning = np.fft.fftfreq(size, (times[-1] - times[0]) / (count - 1))[peak]
    turned = sums[0] * np.exp(-2j * np.pi * detuning * times)  # its phase's advance refines the frequency
    detuning += np.angle(turned[half:].sum() * turned[:half].sum().conj()) / np.pi / (times[-1] - times[0])
    turn = np.exp(-2j * np.pi * detuning * times)
    sums *= turn ** np.array([[1], [0], [2]])  # the three sums hold u once, not at all, and twice
    running, best, phasors, span = np.pad(sums.cumsum(axis=1), ((0, 0), (1, 0))), 0.0, sums[0], count
    for reach in count // 3 ** np.arange(int(np.log(count) / np.log(3)) + 1):
        near = running[:, np.minimum(at + reach + 1, count)] - running[:, np.maximum(at - reach, 0)]
        held_out = _solve(near - sums)
        fitted = np.abs(held_out) ** 2 * sums[1].real + (held_out**2 * sums[2].conj()).real
        if (gain := 2 * (held_out.conj() @ sums[0]).real - fitted.sum() / 2) > best:
            best, phasors, span = gain, _solve(near), min(2 * reach + 1, count)
        elif gain < 0.9 * best:
            break
    if best:
        _subtract(carrier, phasors * turn.conj(), values, diffs, usable)
    penalty = 8 + 2 * count / span  # nats, for the frequency and for each independent phasor
    return (cycles + detuning, penalty) if best else None


def _solve(sums: Phasors) -> Phasors:
    """Solve the normal equations for a phasor. The image term matters near 0 and half the sampling rate."""
    along, weight, image = sums[0], 1.000001 * np.abs(sums[1]) + 1e-9, sums[2]
    return np.asarray(2 * (weight * along - image * along.conj()) / (weight**2 - np.abs(image) ** 2))


def _carrier(record: ScaledTrace, cycles: float, count: int) -> Phasors:
    """Return exp(2 pi i f t) at the first `count` samples, for `cycles` cycles in each sample."""
    if record.times is not None:
        return np.asarray(np.exp(2j * np.pi * cycles * record.elapsed[:count]))
    coarse, fine = (np.exp(2j * np.pi * cycles * t) for t in (np.arange(0, count, 256), np.arange(256)))
    return np.outer(coarse, fine).ravel()[:count]


@njit(cache=True)
def _block_sums(diffs: Floats, usable: Floats, carrier: Phasors) -> Phasors:
    """Sum diffs * u, |u|^2 and u^2 over each block, where u is the conjugate of the carrier's difference."""
    sums = np.zeros((3, (len(diffs) + BLOCK - 1) // BLOCK), np.complex128)
    for block in range(sums.shape[1]):
        along, weight, image = 0j, 0.0, 0j
        for t in range(max(BLOCK * block, 1), min(BLOCK * (block + 1), len(diffs))):
            u = (carrier[t] - carrier[t - 1]).conjugate() * usable[t]
            along, weight, image = along + diffs[t] * u, weight + u.real**2 + u.imag**2, image + u * u
        sums[0, block], sums[1, block], sums[2, block] = along, weight, image
    return sums


@njit(cache=True)
def _subtract(carrier: Phasors, phasors: Phasors, values: Floats, diffs: Floats, usable: Floats) -> None:
    """Subtract Re(carrier * phasor) in place, interpolating the phasors between the blocks."""
    before = 0.0
    for t in range(len(carrier)):
        place = (t - BLOCK // 2) / BLOCK
        left = min(max(int(place), 0), len(phasors) - 2)
        wave = (carrier[t] * (phasors[left] + (place - left) * (phasors[left + 1] - phasors[left]))).real
        values[t], diffs[t], before = values[t] - wave, diffs[t] - (wave - before) * usable[t], wave
