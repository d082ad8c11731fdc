"""Which sightings of traps in one device, at several biases and temperatures, are the same trap.

A track is a set of sightings, at most one from each trace. Its score is the log-probability of its amplitudes
and time constants, with the coefficients of their smooth laws integrated out under broad priors. The search
looks for the division into tracks with the highest total; the runners-up show what is in doubt.
The priors serve only this matching: they play no part in the fitted values.
"""

from collections.abc import Iterator
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import optimize

from labrtn.core.arrays import Bools, Floats, Ints

SURE = np.log(20)  # by how much a match must beat its best alternative

_NEW_TRAP = -2.0  # log-odds against one more trap
_SLACK = np.array(
    [0.04, 0.25, 0.25]
)  # how far log amplitude and the log time constants stray from their laws
_UNRELATED = 1.0  # tracks whose log amplitudes lie further apart are not compared

Track = int  # a bit for each sighting
Change = tuple[Track, Track, Track, Track]  # two tracks, and the two that would replace them


class Tracks(NamedTuple):
    """One entry for each sighting."""

    trap: Ints  # numbered by falling amplitude
    ambiguous: Bools  # it might as well belong to another trap
    doubtful: Bools  # its trap might as well be two, or change places with another over a range


def follow(trace: Ints, vg: Floats, beta: Floats, logs: Floats, errors: Floats) -> Tracks:
    """`beta` is 1/kT. `logs` and `errors` have a row each for amplitude, tau_capture and tau_emission."""
    search = _Search(trace, vg, beta, logs, errors)
    tracks = search.improved(search.grown())
    tracks.sort(key=lambda track: -logs[0, _rows(track)].mean())
    trap, ambiguous, doubtful = np.zeros(len(vg), np.intp), *np.zeros((2, len(vg)), bool)
    for number, track in enumerate(tracks):
        trap[_rows(track)] = number
    for change in search.changes(tracks):
        if search.gain(change) > -SURE:
            first, second, new_first, new_second = change
            moved = min(first ^ new_first, first ^ new_second, key=int.bit_count)
            if len(set(trace[_rows(moved)])) == 1:
                ambiguous[_rows(moved)] = True
            elif new_first and new_second:  # to join two sound tracks would put neither in doubt
                doubtful[_rows(first | second)] = True
    return Tracks(trap, ambiguous, doubtful)


class _Search:
    def __init__(self, trace: Ints, vg: Floats, beta: Floats, logs: Floats, errors: Floats) -> None:
        self.trace, self.amplitude = trace, logs[0]
        volts, cold, one = vg - vg.mean(), beta - beta.mean(), np.ones(len(vg))
        pull = beta * volts
        self.position = np.c_[0.25 * pull, 0.35 * cold]  # in units of the doubt about a log time constant
        # Each column is a term of the law, times the prior deviation of its coefficient.
        amplitude = np.c_[1.2 * one, 4 * volts, 12 * volts**2, 0.04 * cold]  # wide enough for currents
        tau = np.c_[3 * one, self.position]
        expected = np.array([0 * one, 0.5 * cold - 0.15 * pull, 0.5 * cold + 0.15 * pull])
        self.residuals = logs - expected - logs.mean(axis=1, keepdims=True)
        own = errors**2 + _SLACK[:, None] ** 2
        self.covariance = np.array(
            [terms @ terms.T + np.diag(row) for terms, row in zip((amplitude, tau, tau), own, strict=True)]
        )
        sides = [trace == each for each in np.unique(trace)]
        for values in (vg, beta):
            sides += [compare(values, each) for each in np.unique(values) for compare in (np.equal, np.less)]
        self.cuts = {_track(np.flatnonzero(side)) for side in sides}
        self.score = cache(self._score)

    def _score(self, track: Track) -> float:
        if not track:
            return 0.0
        rows = _rows(track)
        covariance, residuals = self.covariance[:, rows[:, None], rows], self.residuals[:, rows, None]
        misfit = (residuals * np.linalg.solve(covariance, residuals)).sum()
        return float(_NEW_TRAP - (misfit + np.linalg.slogdet(covariance)[1].sum()) / 2)

    def gain(self, change: Change) -> float:
        first, second, new_first, new_second = map(self.score, change)
        return new_first + new_second - first - second

    def grown(self) -> list[Track]:
        """From the middle outward, each trace's sightings go to the tracks that predict them best."""
        tracks: list[Track] = []
        outward = self.trace[np.argsort(np.hypot(*self.position.T), kind="stable")]
        for trace in dict.fromkeys(outward.tolist()):
            seen = [1 << int(row) for row in np.flatnonzero(self.trace == trace)]
            tracks += [0] * len(seen)
            gains = [[self.score(track | one) - self.score(track) for track in tracks] for one in seen]
            for one, chosen in zip(
                seen, optimize.linear_sum_assignment(gains, maximize=True)[1], strict=True
            ):
                tracks[chosen] |= one
            tracks = list(filter(None, tracks))
        return tracks

    def improved(self, tracks: list[Track]) -> list[Track]:
        while (best := max(self.changes(tracks), key=self.gain, default=None)) and self.gain(best) > 1e-9:
            tracks = [track for track in tracks if track not in best[:2]] + list(filter(None, best[2:]))
        return tracks

    def changes(self, tracks: list[Track]) -> Iterator[Change]:
        """Two tracks merge, or swap what lies on one side of a cut. A swap with no track is a split."""
        amplitudes = {track: self.amplitude[_rows(track)] for track in tracks}
        for first, second in combinations([*tracks, 0], 2):
            if second:
                if np.abs(np.subtract.outer(amplitudes[first], amplitudes[second])).min() > _UNRELATED:
                    continue
                if set(self.trace[_rows(first)]).isdisjoint(self.trace[_rows(second)]):
                    yield first, second, first | second, 0
            for moved in {(first | second) & cut for cut in self.cuts} - {0, first | second}:
                yield first, second, first ^ moved, second ^ moved


def _track(rows: Ints) -> Track:
    return sum(1 << int(row) for row in rows)


def _rows(track: Track) -> Ints:
    return np.array([row for row in range(track.bit_length()) if track >> row & 1], np.intp)
