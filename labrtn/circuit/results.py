"""The results of `SpiceRing`: sensitivities, drawn threshold shifts, and the Monte Carlo simulation.

dF/F is the relative fall of the ring's frequency, as a fraction. A run is one simulation of the ring, with
one threshold shift for each transistor.
"""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

from labrtn.core.arrays import Floats
from labrtn.errors import InputError
from labrtn.formats import write_tables
from labrtn.stats import DefectCentric
from labrtn.stats.results import Caution, Result, number

_VALUES_PER_LINE = 7  # keeps the lines of a .data block short
_MAX_LINEAR_ERROR = 0.1  # relative to the largest dF/F


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sensitivities(Result):
    """How much the ring slows down when the threshold of one transistor rises.

    Attributes:
        k_n: The sum of dF/F per volt over all nMOS transistors, divided by the number of stages.
        k_p: The same for the pMOS transistors.
        stages: The ring's number of stages.
        frequency: Its frequency without shifts, in hertz.
        transistors: A row for each `transistor`, with its `kind` and its slope `k` in dF/F per volt.
            `off_line` is the largest distance of its simulated dF/F from that straight line.
        sweep: dF/F for each transistor (columns) at each shift of its |Vth| in volts (index).
        warnings: Reasons why `k_n` and `k_p` may not describe the ring well.
    """

    k_n: float
    k_p: float
    stages: int
    frequency: float
    transistors: pd.DataFrame
    sweep: pd.DataFrame
    warnings: tuple[str, ...]

    def title(self) -> str:
        return (
            f"{self.stages} stages at {self.frequency / 1e6:.5g} MHz: "
            f"k_n = {self.k_n:.4g} and k_p = {self.k_p:.4g} per volt"
        )

    def table(self) -> pd.DataFrame:
        return self.transistors


@dataclass(frozen=True, eq=False)
class ThresholdSamples:
    """Random threshold shifts in volts, with a row for each run and a column for each transistor.

    Attributes:
        shifts: The rise of |Vth|.
        delvto: What a simulator must be given: the shift with its sign, plus the netlist's own `delvto`.
    """

    shifts: pd.DataFrame
    delvto: pd.DataFrame

    def export(self, path: str | os.PathLike[str]) -> Path:
        """Write `delvto` to a file, for use in another simulator.

        Args:
            path: A .csv, .parquet or .xlsx file for a table, or an .sp file for a .data block. That block
                is in HSPICE's syntax, but has not been run through HSPICE.

        Returns:
            The file that was written.

        Raises:
            InputError: If the file name has another ending, or two transistors would share a parameter.

        Example:
            >>> table = pd.DataFrame({"m.x1.mn": [0.001, 0.002]})
            >>> ThresholdSamples(table, table).export("delvto.sp").read_text().splitlines()[1]
            '.param dvt_x1_mn=0'
        """
        path = Path(path)
        if path.suffix.lower() in (".csv", ".parquet", ".xlsx"):
            units = dict.fromkeys(self.delvto.columns, "V")
            return write_tables({"delvto": self.delvto}, path, units={"delvto": units})[0]
        if path.suffix.lower() != ".sp":
            raise InputError(f"{path}: threshold samples are written as .csv, .parquet, .xlsx or .sp")
        names = "dvt_" + self.delvto.columns.str.removeprefix("m.").str.replace(r"\W", "_", regex=True)
        if names.has_duplicates:
            raise InputError(f"two transistors would share the parameter {names[names.duplicated()][0]}")
        lines = [
            "* Give each transistor delvto=<its parameter>, and end the .tran line with: sweep data=rtn",
            *(f".param {name}=0" for name in names),
            ".data rtn",
            *(f"+ {name}" for name in names),
            *(
                "+ " + " ".join(f"{value:.6e}" for value in row[start : start + _VALUES_PER_LINE])
                for row in self.delvto.to_numpy()
                for start in range(0, len(row), _VALUES_PER_LINE)
            ),
            ".enddata\n",
        ]
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("\n".join(lines), encoding="utf-8")
        return path


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MonteCarlo(Result):
    """The dF/F of many rings with random defects, from ngspice and from the linear model.

    Attributes:
        samples: The threshold shifts of each run.
        spice: The dF/F of each run, as ngspice simulated it.
        linear: The dF/F of each run, as the sum of each shift times its transistor's sensitivity.
        prediction: The exact distribution of `linear`.
    """

    samples: ThresholdSamples
    spice: Floats
    linear: Floats
    prediction: DefectCentric

    @property
    def distance(self) -> float:
        """The Kolmogorov-Smirnov distance between `spice` and the predicted distribution."""
        ordered = np.sort(self.spice)
        upto = self.prediction.cdf(ordered)
        below = np.where(ordered > 0, upto, 0)  # rings with no defect lie at exactly zero
        ranks = np.linspace(0, 1, len(ordered) + 1)
        return float(max((ranks[1:] - upto).max(), (below - ranks[:-1]).max()))

    @property
    def p(self) -> float:
        """The p-value of `distance`. A small value means that the linear model does not fit."""
        return float(stats.kstwo.sf(self.distance, len(self.spice)))

    @property
    def paired_distance(self) -> float:
        """The Kolmogorov-Smirnov distance between `spice` and `linear`.

        Both come from the same shifts, so chance adds little to this distance.
        """
        return float(stats.ks_2samp(self.spice, self.linear, method="asymp").statistic)

    @property
    def warnings(self) -> tuple[str, ...]:  # type: ignore[override]
        """A warning if the linear model misses a run by more than 10% of the largest dF/F."""
        worst = np.argmax(np.abs(self.linear - self.spice))
        linear, spice = self.linear[worst], self.spice[worst]
        if abs(linear - spice) <= _MAX_LINEAR_ERROR * self.spice.max():
            return ()
        message = f"the ring is not linear over these shifts: {linear:.2%} predicted, {spice:.2%} simulated"
        return (Caution("not_linear", message),)

    def title(self) -> str:
        return (
            f"dF/F of {len(self.spice)} runs. Kolmogorov-Smirnov distance from the linear prediction: "
            f"{number(self.distance)} (p = {number(self.p)}); "
            f"from the linear sum of the same shifts: {number(self.paired_distance)}"
        )

    def table(self) -> pd.DataFrame:
        """Return dF/F at each whole number of sigma that the runs reach, from all three sources."""
        sigmas = [sigma for sigma in range(-2, 5) if special.ndtr(-abs(sigma)) * len(self.spice) >= 1]
        return pd.DataFrame(
            {
                "sigma": sigmas,
                "spice": np.quantile(self.spice, special.ndtr(sigmas)),
                "linear": np.quantile(self.linear, special.ndtr(sigmas)),
                "predicted": list(map(self.prediction.at_sigma, sigmas)),
            }
        )
