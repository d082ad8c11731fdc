"""A ring oscillator in ngspice, with its thresholds shifted through `delvto`."""

import os
import re
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from numbers import Integral
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from labrtn.circuit import builtin
from labrtn.circuit.ngspice import Netlist
from labrtn.circuit.results import MonteCarlo, Sensitivities, ThresholdSamples
from labrtn.circuit.tail import Tail, estimate_tail, linear_sum
from labrtn.core.arrays import Floats
from labrtn.core.text import read_text
from labrtn.errors import InputError
from labrtn.stats import DefectCentric, inputs
from labrtn.stats.rings.ranges import check_stages

SWEEP = np.array([2.5e-3, 5e-3])  # volts; Yabuuchi et al. sweep to 5 mV

_BATCH = 50  # runs for each start of ngspice
_STEADY = 0.02  # how far the periods of one run may differ
_MIN_STEPS = 8  # of the transient, for each stage and period
_TOLERANCE = 0.05  # of a sensitivity
_MAX_BYTES = 2**28


class SpiceRing:
    """The ring in `netlist`, whose .tran line covers four periods or more of `node`; or the built-in ring.

    Only the MOSFETs whose expanded names (such as m.x1.mn) match the pattern `transistors` get shifts.
    The built-in ring has 7 stages and a `vdd` of 0.65 V unless told otherwise.
    """

    def __init__(
        self,
        netlist: str | os.PathLike[str] | None = None,
        *,
        node: str | None = None,
        stages: int | None = None,
        vdd: float | None = None,
        transistors: str = "*",
    ) -> None:
        if netlist is not None and (node is None or stages is None):
            raise InputError("with a netlist, name a `node` of the ring and its number of `stages`")
        if netlist is not None and vdd is not None:
            raise InputError("`vdd` is for the built-in ring; a netlist sets its own supply")
        self.stages = check_stages(7 if stages is None else stages)
        self._node = builtin.NODE if node is None else node
        if not re.fullmatch(r"[\w.:#]+", self._node):
            raise InputError(f"'{node}' is not the name of a node; write it bare, as in out or x1.out")
        if netlist is None:
            text = builtin.ring_netlist(self.stages, 0.65 if vdd is None else vdd)
            self._netlist = Netlist("the built-in ring", text)
        else:
            path = Path(netlist)
            self._netlist = Netlist(str(path), read_text(path, max_bytes=_MAX_BYTES), path.resolve().parent)
        self._transistors = self._netlist.transistors(transistors)
        self.transistors = tuple(each.name for each in self._transistors)
        self._nominal = self._netlist.transients(self._node, [{}])[0]
        self.frequency = 1 / self._period(self._nominal)

    @property
    def netlist(self) -> str:
        return self._netlist.text

    def simulate(self, shifts: ArrayLike, *, progress: Callable[[int], object] | None = None) -> Floats:
        """dF/F for each row of `shifts`, which gives the rise of |Vth| in volts for each of `transistors`.

        `progress` is told how many more runs have ended.
        """
        rows = np.asarray(shifts, dtype=float)
        if rows.ndim != 2 or rows.shape[1] != len(self.transistors) or not np.isfinite(rows).all():
            raise InputError(f"each run needs {len(self.transistors)} finite shifts, one for each transistor")

        def periods() -> Iterator[float]:
            for start in range(0, len(rows), _BATCH):
                batch = self._delvto(rows[start : start + _BATCH])
                runs = [dict(zip(self.transistors, row, strict=True)) for row in batch]
                yield from map(self._period, self._netlist.transients(self._node, runs))
                if progress:
                    progress(len(batch))

        # Rounded far below what a transient resolves, so that no shift gives exactly zero.
        return np.asarray(1 - 1 / (np.fromiter(periods(), float) * self.frequency)).round(9)

    @cached_property
    def sensitivities(self) -> Sensitivities:
        """From a sweep of each transistor's threshold in turn, and a straight line through zero."""
        count = len(self.transistors)
        swept = self.simulate(np.kron(np.eye(count), SWEEP[:, None])).reshape(count, -1)
        k = swept @ SWEEP / (SWEEP @ SWEEP)
        table = pd.DataFrame(
            {
                "transistor": self.transistors,
                "kind": [each.kind for each in self._transistors],
                "k": k,
                "off_line": np.abs(swept - np.outer(k, SWEEP)).max(axis=1),
            }
        )
        k_n, k_p = (float(k[table["kind"] == kind].sum() / self.stages) for kind in ("nmos", "pmos"))
        return Sensitivities(
            k_n=k_n,
            k_p=k_p,
            stages=self.stages,
            frequency=self.frequency,
            transistors=table,
            sweep=pd.DataFrame(swept.T, pd.Index(SWEEP, name="shift"), list(self.transistors)),
            warnings=tuple(self._doubts(table)),
        )

    def sample(
        self, defects: DefectCentric, *, runs: int = 840, area: float | None = None, seed: int = 0
    ) -> ThresholdSamples:
        """Threshold shifts drawn from `defects`, such as the `distribution` of a fit.

        `area` is the gate area in square metres for which `defects` holds. Without it, sizes play no part.
        """
        if not isinstance(runs, Integral) or runs < 1:
            raise InputError(f"runs must be a whole number above zero, not {runs!r}")
        rng = np.random.default_rng(seed)
        shifts = np.column_stack([each.sample(runs, seed=rng) for each in self._sized(defects, area)])
        index = pd.RangeIndex(runs, name="run")
        return ThresholdSamples(
            *(pd.DataFrame(each, index, list(self.transistors)) for each in (shifts, self._delvto(shifts)))
        )

    def monte_carlo(
        self,
        defects: DefectCentric,
        *,
        runs: int = 840,
        area: float | None = None,
        seed: int = 0,
        progress: Callable[[int], object] | None = None,
    ) -> MonteCarlo:
        """Simulates each run of `sample`, beside what the sensitivities predict for it."""
        samples = self.sample(defects, runs=runs, area=area, seed=seed)
        return MonteCarlo(
            samples=samples,
            prediction=linear_sum(self._sized(defects, area), self._k),
            spice=self.simulate(samples.shifts, progress=progress),
            linear=samples.shifts.to_numpy() @ self._k,
        )

    def tail(
        self,
        defects: DefectCentric,
        sigma: float = 6.0,
        *,
        runs: int = 300,
        area: float | None = None,
        seed: int = 0,
        progress: Callable[[int], object] | None = None,
    ) -> Tail:
        """dF/F at a far normal quantile, from ngspice itself, by importance sampling."""
        simulate = partial(self.simulate, progress=progress)
        return estimate_tail(self._sized(defects, area), self._k, simulate, sigma=sigma, runs=runs, seed=seed)

    @property
    def _k(self) -> Floats:
        return self.sensitivities.transistors["k"].to_numpy()

    def _sized(self, defects: DefectCentric, area: float | None) -> list[DefectCentric]:
        if not isinstance(defects, DefectCentric) or defects.noise:
            raise InputError("defects must be a DefectCentric without noise, such as a fit's `distribution`")
        if area is None:
            return [defects] * len(self._transistors)
        if inputs.positive([area], "areas")[0] > 1e-6:
            raise InputError(
                f"the area is in square metres (44 nm by 88 nm is 3.9e-15), so cannot be {area:g}"
            )
        return [defects.scaled(each.area / area) for each in self._transistors]

    def _delvto(self, shifts: Floats) -> Floats:
        own, sign = np.transpose([(each.delvto, each.sign) for each in self._transistors])
        return np.asarray(own + sign * shifts)

    def _period(self, wave: Floats) -> float:
        """Between rising edges, leaving out the start."""
        times, volts = wave
        late = volts[times > times[-1] / 2]
        level = (late.min() + late.max()) / 2
        before = np.flatnonzero((volts[:-1] < level) & (volts[1:] >= level))
        edges = times[before] + (level - volts[before]) * np.diff(times)[before] / np.diff(volts)[before]
        periods = np.diff(edges)[1:]
        if np.ptp(late) < 0.01 or len(periods) < 2:
            raise InputError(
                f"{self._netlist.name}: '{self._node}' rises {len(edges)} times in {times[-1]:.3g} s; "
                "4 are needed, even with shifted thresholds. Start the ring with .ic, or lengthen .tran"
            )
        if np.ptp(periods) > _STEADY * periods.mean():
            raise InputError(
                f"{self._netlist.name}: the periods of '{self._node}' differ by "
                f"{np.ptp(periods) / periods.mean():.0%}. Give .tran a finer step, or a later start time"
            )
        return float(periods.mean())

    def _doubts(self, table: pd.DataFrame) -> Iterator[str]:
        times = self._nominal[0]
        steps = len(times) / (np.ptp(times) * self.frequency * self.stages)
        if steps < _MIN_STEPS or table["off_line"].max() > _TOLERANCE * table["k"].abs().max() * SWEEP[-1]:
            yield "the sweep is coarse or not straight: give .tran a finer step, and see whether k changes"
        if len(faster := table[table["k"] < -_TOLERANCE * table["k"].abs().max()]):
            yield (
                f"a higher threshold in {', '.join(faster['transistor'])} speeds the ring up, "
                "which the predicted distribution and fit_ring_oscillators leave out"
            )
        for kind in ("nmos", "pmos"):
            k = table["k"][table["kind"] == kind].to_numpy()
            if k.sum() <= 0:
                yield f"no chosen {kind} slows the ring"
            elif abs((sharing := k.sum() ** 2 / (k @ k)) / self.stages - 1) > _TOLERANCE:
                yield (
                    f"the {kind} transistors act like {sharing:.1f} equal ones, not {self.stages}, "
                    "so fit_ring_oscillators would misjudge n and eta by about that ratio"
                )
