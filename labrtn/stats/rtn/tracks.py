"""Decides which sightings in one device belong to the same RTN trap.

A sighting is one trap as found in one trace. A track is a set of sightings, with at most one from each trace.
`locate_traps` calls `match_sightings`, and then fits each track as one trap.

The amplitude and the time constants of a real trap change smoothly with the gate voltage and the temperature.
A track's score is the log-probability of its values under such smooth laws, whose coefficients are integrated
out under broad priors. The search looks for the division into tracks with the highest total score. Divisions
that score almost as well show which matches are uncertain. The priors serve only this matching, and have no
effect on the fitted values.
"""

from collections.abc import Iterator
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import optimize

from labrtn.core.arrays import Bools, Floats, Ints

MIN_LOG_ODDS = np.log(20)  # a match is certain if it beats its best alternative by this much

_NEW_TRAP = -2.0  # log-odds against one more trap
# The scatter of the log amplitude and of the two log time constants about their smooth laws.
_MODEL_ERRORS = np.array([0.04, 0.25, 0.25])
_MAX_LOG_AMPLITUDE_GAP = 1.0  # tracks whose log amplitudes lie further apart are not compared

Track = int  # a bit mask, with one bit for each sighting
Change = tuple[Track, Track, Track, Track]  # two tracks, and the two that would replace them


class Tracks(NamedTuple):
    """The result of the matching. Each array has one entry for each sighting."""

    trap: Ints  # numbered by falling amplitude
    ambiguous: Bools  # another trap fits this sighting almost as well
    doubtful: Bools  # its track could be two traps, or could be swapped with another over several traces


def match_sightings(trace: Ints, vg: Floats, beta: Floats, logs: Floats, errors: Floats) -> Tracks:
    """Divide one device's sightings into tracks.

    Args:
        trace: The number of each sighting's trace.
        vg: The magnitude of its gate voltage, in volts.
        beta: Its 1 / kT, in 1 / eV.
        logs: Three rows, with the logarithms of the amplitude, the capture time and the emission time.
        errors: The standard errors of `logs`.
    """
    search = _TrackSearch(trace, vg, beta, logs, errors)
    tracks = search.local_search(search.greedy_tracks())
    tracks.sort(key=lambda track: -logs[0, _rows(track)].mean())
    trap = np.zeros(len(vg), np.intp)
    ambiguous, doubtful = np.zeros((2, len(vg)), bool)
    for number, track in enumerate(tracks):
        trap[_rows(track)] = number
    for change in search.changes(tracks):
        if search.gain(change) > -MIN_LOG_ODDS:
            first, second, new_first, new_second = change
            moved = min(first ^ new_first, first ^ new_second, key=int.bit_count)
            if len(set(trace[_rows(moved)])) == 1:
                ambiguous[_rows(moved)] = True
            # A possible merger of two tracks does not make either of them wrong.
            elif new_first and new_second:
                doubtful[_rows(first | second)] = True
    return Tracks(trap, ambiguous, doubtful)


class _TrackSearch:
    """Scores tracks, and searches for the best division of the sightings into tracks."""

    def __init__(self, trace: Ints, vg: Floats, beta: Floats, logs: Floats, errors: Floats) -> None:
        self.trace, self.amplitude = trace, logs[0]
        volts = vg - vg.mean()
        coldness = beta - beta.mean()
        one = np.ones(len(vg))
        field = beta * volts
        # In prior standard deviations of a log time constant.
        self.position = np.c_[0.25 * field, 0.35 * coldness]
        # Each column is a term of the law, multiplied by the prior standard deviation of its coefficient.
        amplitude = np.c_[1.2 * one, 4 * volts, 12 * volts**2, 0.04 * coldness]  # wide enough for currents
        tau = np.c_[3 * one, self.position]
        expected = np.array([0 * one, 0.5 * coldness - 0.15 * field, 0.5 * coldness + 0.15 * field])
        self.residuals = logs - expected - logs.mean(axis=1, keepdims=True)
        variances = errors**2 + _MODEL_ERRORS[:, None] ** 2
        self.covariance = np.array(
            [
                terms @ terms.T + np.diag(row)
                for terms, row in zip((amplitude, tau, tau), variances, strict=True)
            ]
        )
        # A cut selects one trace, or the sightings at or below one voltage or one value of 1 / kT.
        sides = [trace == each for each in np.unique(trace)]
        for values in (vg, beta):
            sides += [compare(values, each) for each in np.unique(values) for compare in (np.equal, np.less)]
        self.cuts = {_track(np.flatnonzero(side)) for side in sides}
        self.score = cache(self._score)

    def _score(self, track: Track) -> float:
        """Return the log-probability of a track's values under a multivariate normal distribution."""
        if not track:
            return 0.0
        rows = _rows(track)
        covariance, residuals = self.covariance[:, rows[:, None], rows], self.residuals[:, rows, None]
        misfit = (residuals * np.linalg.solve(covariance, residuals)).sum()
        return float(_NEW_TRAP - (misfit + np.linalg.slogdet(covariance)[1].sum()) / 2)

    def gain(self, change: Change) -> float:
        """Return how much a change would raise the total score."""
        first, second, new_first, new_second = map(self.score, change)
        return new_first + new_second - first - second

    def greedy_tracks(self) -> list[Track]:
        """Build tracks trace by trace, from the middle of the conditions outward.

        Each trace's sightings go to the tracks that predict them best, or start new tracks.
        """
        tracks: list[Track] = []
        outward = self.trace[np.argsort(np.hypot(*self.position.T), kind="stable")]
        for trace in dict.fromkeys(outward.tolist()):
            sightings = [1 << int(row) for row in np.flatnonzero(self.trace == trace)]
            tracks += [0] * len(sightings)
            gains = [
                [self.score(track | sighting) - self.score(track) for track in tracks]
                for sighting in sightings
            ]
            for sighting, chosen in zip(
                sightings, optimize.linear_sum_assignment(gains, maximize=True)[1], strict=True
            ):
                tracks[chosen] |= sighting
            tracks = list(filter(None, tracks))
        return tracks

    def local_search(self, tracks: list[Track]) -> list[Track]:
        """Make the best of the possible changes again and again, until none raises the score."""
        while True:
            best = max(self.changes(tracks), key=self.gain, default=None)
            if best is None or not self.gain(best) > 1e-9:
                return tracks
            replaced, new = best[:2], best[2:]
            tracks = [track for track in tracks if track not in replaced] + list(filter(None, new))

    def changes(self, tracks: list[Track]) -> Iterator[Change]:
        """Yield the possible changes: two tracks merge, or they swap the sightings in one of `cuts`.

        A swap with the empty track, 0, splits a track in two.
        """
        amplitudes = {track: self.amplitude[_rows(track)] for track in tracks}
        for first, second in combinations([*tracks, 0], 2):
            if second:
                gap = np.abs(np.subtract.outer(amplitudes[first], amplitudes[second])).min()
                if gap > _MAX_LOG_AMPLITUDE_GAP:
                    continue
                if set(self.trace[_rows(first)]).isdisjoint(self.trace[_rows(second)]):
                    yield first, second, first | second, 0
            for moved in {(first | second) & cut for cut in self.cuts} - {0, first | second}:
                yield first, second, first ^ moved, second ^ moved


def _track(rows: Ints) -> Track:
    return sum(1 << int(row) for row in rows)


def _rows(track: Track) -> Ints:
    return np.array([row for row in range(track.bit_length()) if track >> row & 1], np.intp)
