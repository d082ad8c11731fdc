"""`SpiceRing`: simulates how threshold shifts change the frequency of a ring oscillator, with ngspice.

The sensitivities that it measures let `stats.fit_ring_oscillators` convert frequency shifts to defects. Its
Monte Carlo simulation checks that this linear conversion holds. dF/F is the relative fall of the frequency. A
run is one simulation, with one threshold shift for each transistor.
"""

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
from labrtn.circuit.tail import TailQuantile, estimate_tail, linear_sum
from labrtn.core.arrays import Floats
from labrtn.core.text import read_text
from labrtn.errors import InputError
from labrtn.stats import DefectCentric, inputs
from labrtn.stats.results import Caution
from labrtn.stats.rings.ranges import check_stages

SWEEP = np.array([2.5e-3, 5e-3])  # volts; Yabuuchi et al. sweep to 5 mV

_BATCH = 50  # runs for each start of ngspice
_MAX_PERIOD_SPREAD = 0.02  # relative, within one run
_MIN_STEPS = 8  # time steps for each stage and period
_TOLERANCE = 0.05  # relative, for the warnings about the sensitivities
_MAX_BYTES = 2**28
_DEFAULT_STAGES, _DEFAULT_VDD = 7, 0.65  # of the built-in ring; the supply is in volts
_MAX_AREA = 1e-6  # square metres; a larger gate area must have been given in another unit
_MIN_SWING = 0.01  # volts; a node that moves less does not oscillate


class SpiceRing:
    """A ring oscillator that is simulated in ngspice. It is simulated once without shifts when it is made.

    Args:
        netlist: The file of your own ring. Its .tran line must cover four periods or more, and its
            transistor models must have `delvto`, as BSIM4 does. By default, the built-in ring is used.
        node: A node that oscillates. It is required with a netlist.
        stages: The number of stages. It is required with a netlist, and is 7 for the built-in ring.
        vdd: The built-in ring's supply, from 0.4 to 1.2 V. The default is 0.65 V.
        transistors: A wildcard pattern. Only MOSFETs whose expanded names (such as m.x1.mn) match it
            get threshold shifts.

    Attributes:
        stages: The number of stages.
        transistors: The expanded names of the MOSFETs that get shifts.
        frequency: The frequency without shifts, in hertz.

    Raises:
        InputError: If an argument is wrong, if ngspice rejects the netlist, or if the ring does not
            oscillate steadily.
        FileNotFoundError: If ngspice is not installed.

    Example:
        >>> ring = SpiceRing(stages=3)
        >>> ring.transistors[:2]
        ('m.x1.mn', 'm.x1.mp')
        >>> 1e9 < ring.frequency < 1e10
        True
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
        self.stages = check_stages(_DEFAULT_STAGES if stages is None else stages)
        self._node = builtin.NODE if node is None else node
        if not re.fullmatch(r"[\w.:#]+", self._node):
            raise InputError(f"'{node}' is not the name of a node; write it without v(), as in out or x1.out")
        if netlist is None:
            text = builtin.ring_netlist(self.stages, _DEFAULT_VDD if vdd is None else vdd)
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
        """The text of the netlist."""
        return self._netlist.text

    def simulate(self, shifts: ArrayLike, *, progress: Callable[[int], object] | None = None) -> Floats:
        """Simulate the ring with given threshold shifts.

        Args:
            shifts: The rise of |Vth| in volts, with a row for each run and a column for each of
                `transistors`.
            progress: Is called now and then with the number of runs that have ended since its last call.

        Returns:
            dF/F for each run, as a fraction. It is positive if the ring is slower.

        Raises:
            InputError: If `shifts` has the wrong shape, or if the ring stops oscillating steadily.

        Example:
            >>> unshifted, shifted = SpiceRing(stages=3).simulate([[0.0] * 6, [0.005] * 6])
            >>> print(unshifted == 0, shifted > 0.01)
            True True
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

        # Rounded far below the transient's resolution, so that a run without shifts gives exactly zero.
        return np.asarray(1 - 1 / (np.fromiter(periods(), float) * self.frequency)).round(9)

    @cached_property
    def sensitivities(self) -> Sensitivities:
        """The dF/F per volt of threshold shift, for each transistor and for each type.

        Each transistor's |Vth| is raised in turn by 2.5 mV and 5 mV, and a straight line through zero is
        fitted. The simulations run on first use.

        Example:
            >>> found = SpiceRing(stages=3).sensitivities
            >>> 0 < found.k_n < found.k_p
            True
        """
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
            warnings=tuple(self._warnings(table)),
        )

    def sample(
        self, defects: DefectCentric, *, runs: int = 840, area: float | None = None, seed: int = 0
    ) -> ThresholdSamples:
        """Draw random threshold shifts for each transistor, without simulating them.

        Args:
            defects: The distribution of one transistor's shift in volts, such as a fit's `distribution`.
            runs: How many sets of shifts to draw.
            area: The gate area in square metres for which `defects` holds. It is then scaled to each
                transistor's own area. Without it, all transistors get the same distribution.
            seed: The seed of the random numbers.

        Returns:
            The shifts, which can be exported for another simulator.

        Raises:
            InputError: If `defects` includes noise, or if `runs` or `area` is out of range.

        Example:
            >>> SpiceRing(stages=3).sample(DefectCentric(2, 1e-3), runs=100).shifts.shape
            (100, 6)
        """
        if not isinstance(runs, Integral) or runs < 1:
            raise InputError(f"runs must be a whole number above zero, not {runs!r}")
        rng = np.random.default_rng(seed)
        shifts = np.column_stack(
            [each.sample(runs, seed=rng) for each in self._per_transistor(defects, area)]
        )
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
        """Simulate rings with random defects, and compare them with the linear model.

        Args:
            defects: The distribution of one transistor's shift in volts, such as a fit's `distribution`.
            runs: How many rings to simulate.
            area: The gate area in square metres for which `defects` holds, as in `sample`.
            seed: The seed of the random numbers.
            progress: Is called with the number of further runs that have ended, as in `simulate`.

        Returns:
            Each run's dF/F from ngspice and from the sensitivities, and a test of their agreement.

        Raises:
            InputError: For the same reasons as `sample` and `simulate`.

        Example:
            >>> result = SpiceRing(stages=3).monte_carlo(DefectCentric(2, 5e-4), runs=3)
            >>> np.allclose(result.spice, result.linear, rtol=0.1)
            True
        """
        samples = self.sample(defects, runs=runs, area=area, seed=seed)
        return MonteCarlo(
            samples=samples,
            prediction=linear_sum(self._per_transistor(defects, area), self._k),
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
    ) -> TailQuantile:
        """Estimate a far quantile of dF/F with ngspice, by importance sampling.

        Args:
            defects: The distribution of one transistor's shift in volts, such as a fit's `distribution`.
            sigma: The quantile, in standard deviations of a normal distribution, from 3 to 7.
            runs: How many rings to simulate, 50 or more.
            area: The gate area in square metres for which `defects` holds, as in `sample`.
            seed: The seed of the random numbers.
            progress: Is called with the number of further runs that have ended, as in `simulate`.

        Returns:
            dF/F at that quantile: `spice` with its 95% interval, and `linear` from the sensitivities.

        Raises:
            InputError: If `sigma` or `runs` is out of range, or for the same reasons as `monte_carlo`.

        Example:
            >>> tail = SpiceRing(stages=3).tail(DefectCentric(1, 2e-4), sigma=5, runs=50)
            >>> abs(tail.spice.value / tail.linear - 1) < 0.1
            True
        """
        simulate = partial(self.simulate, progress=progress)
        return estimate_tail(
            self._per_transistor(defects, area), self._k, simulate, sigma=sigma, runs=runs, seed=seed
        )

    @property
    def _k(self) -> Floats:
        return self.sensitivities.transistors["k"].to_numpy()

    def _per_transistor(self, defects: DefectCentric, area: float | None) -> list[DefectCentric]:
        """Return each transistor's distribution of shifts, scaled to its area if `area` is given."""
        if not isinstance(defects, DefectCentric) or defects.noise:
            raise InputError("defects must be a DefectCentric without noise, such as a fit's `distribution`")
        if area is None:
            return [defects] * len(self._transistors)
        if inputs.positive([area], "areas")[0] > _MAX_AREA:
            raise InputError(
                f"the area is in square metres (44 nm by 88 nm is 3.9e-15), so it cannot be {area:g}"
            )
        return [defects.scaled(each.area / area) for each in self._transistors]

    def _delvto(self, shifts: Floats) -> Floats:
        """Convert rises of |Vth| to the signed `delvto` that ngspice takes."""
        offset, sign = np.transpose([(each.delvto, each.sign) for each in self._transistors])
        return np.asarray(offset + sign * shifts)

    def _period(self, wave: Floats) -> float:
        """Return the mean time in seconds between rising edges. The first period is left out."""
        times, volts = wave
        late = volts[times > times[-1] / 2]
        level = (late.min() + late.max()) / 2
        before = np.flatnonzero((volts[:-1] < level) & (volts[1:] >= level))
        edges = times[before] + (level - volts[before]) * np.diff(times)[before] / np.diff(volts)[before]
        periods = np.diff(edges)[1:]
        if np.ptp(late) < _MIN_SWING or len(periods) < 2:
            raise InputError(
                f"{self._netlist.name}: '{self._node}' rises {len(edges)} times in {times[-1]:.3g} s; "
                "4 are needed, even with shifted thresholds. Start the ring with .ic, or lengthen .tran"
            )
        if np.ptp(periods) > _MAX_PERIOD_SPREAD * periods.mean():
            raise InputError(
                f"{self._netlist.name}: the periods of '{self._node}' differ by "
                f"{np.ptp(periods) / periods.mean():.0%}. Give .tran a finer step, or a later start time"
            )
        return float(periods.mean())

    def _warnings(self, table: pd.DataFrame) -> Iterator[str]:
        """Yield a warning for each way in which `k_n` and `k_p` may misrepresent the ring."""
        times = self._nominal[0]
        steps = len(times) / (np.ptp(times) * self.frequency * self.stages)
        if steps < _MIN_STEPS or table["off_line"].max() > _TOLERANCE * table["k"].abs().max() * SWEEP[-1]:
            message = (
                "the time step is coarse, or dF/F is not proportional to the shift. "
                "Give .tran a finer step, and check whether k changes"
            )
            yield Caution("coarse_sweep", message)
        faster = table[table["k"] < -_TOLERANCE * table["k"].abs().max()]
        if len(faster):
            message = (
                f"a higher threshold in {', '.join(faster['transistor'])} speeds the ring up. "
                "The predicted distribution and fit_ring_oscillators ignore this"
            )
            yield Caution("negative_sensitivity", message)
        for kind in ("nmos", "pmos"):
            k = table["k"][table["kind"] == kind].to_numpy()
            if k.sum() <= 0:
                yield Caution("no_sensitivity", f"none of the chosen {kind} transistors slows the ring")
                continue
            effective_count = k.sum() ** 2 / (k @ k)
            if abs(effective_count / self.stages - 1) > _TOLERANCE:
                message = (
                    f"the {kind} transistors act like {effective_count:.1f} equal ones, not {self.stages}, "
                    "so n and eta from fit_ring_oscillators would be wrong by about that ratio"
                )
                yield Caution("unequal_transistors", message)
