"""What the circuit analysis returns."""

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
from labrtn.stats.results import Result, number


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sensitivities(Result):
    """dF/F per volt of threshold shift. `k_n` and `k_p` sum all transistors of a kind, per stage."""

    k_n: float
    k_p: float
    stages: int
    frequency: float
    transistors: pd.DataFrame  # name, kind, k, and the largest gap between the sweep and its line, in dF/F
    sweep: pd.DataFrame  # dF/F for each transistor (columns) at each shift of its |Vth| (index)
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
    """One row for each run and one column for each transistor, in volts."""

    shifts: pd.DataFrame  # the rise of |Vth|
    delvto: pd.DataFrame  # signed, and with the netlist's own value added: what a simulator is given

    def export(self, path: str | os.PathLike[str]) -> Path:
        """Writes `delvto` as a .csv, .parquet or .xlsx table, or as a .data block if the suffix is .sp."""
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
                "+ " + " ".join(f"{value:.6e}" for value in row[start : start + 7])  # short lines
                for row in self.delvto.to_numpy()
                for start in range(0, len(row), 7)
            ),
            ".enddata\n",
        ]
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("\n".join(lines), encoding="utf-8")
        return path


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MonteCarlo(Result):
    """dF/F of each run, from ngspice and from the sensitivities alone."""

    samples: ThresholdSamples
    spice: Floats
    linear: Floats
    prediction: DefectCentric  # the exact distribution of `linear`

    @property
    def distance(self) -> float:
        """Kolmogorov-Smirnov, between the runs of ngspice and the predicted distribution."""
        ordered = np.sort(self.spice)
        upto = self.prediction.cdf(ordered)
        below = np.where(ordered > 0, upto, 0)  # rings with no defect lie at exactly zero
        ranks = np.linspace(0, 1, len(ordered) + 1)
        return float(max((ranks[1:] - upto).max(), (below - ranks[:-1]).max()))

    @property
    def p(self) -> float:
        return float(stats.kstwo.sf(self.distance, len(self.spice)))

    @property
    def paired_distance(self) -> float:
        """Kolmogorov-Smirnov, between `spice` and `linear`. They share their draws, so little is chance."""
        return float(stats.ks_2samp(self.spice, self.linear, method="asymp").statistic)

    @property
    def warnings(self) -> tuple[str, ...]:  # type: ignore[override]
        worst = np.argmax(np.abs(self.linear - self.spice))
        linear, spice = self.linear[worst], self.spice[worst]
        if abs(linear - spice) <= 0.1 * self.spice.max():
            return ()
        return (f"the ring is not linear over these shifts: {linear:.2%} predicted, {spice:.2%} simulated",)

    def title(self) -> str:
        return (
            f"dF/F of {len(self.spice)} runs. Kolmogorov-Smirnov distance from the linear prediction: "
            f"{number(self.distance)} (p = {number(self.p)}); "
            f"on the same draws, {number(self.paired_distance)}"
        )

    def table(self) -> pd.DataFrame:
        sigmas = [sigma for sigma in range(-2, 5) if special.ndtr(-abs(sigma)) * len(self.spice) >= 1]
        return pd.DataFrame(
            {
                "sigma": sigmas,
                "spice": np.quantile(self.spice, special.ndtr(sigmas)),
                "linear": np.quantile(self.linear, special.ndtr(sigmas)),
                "predicted": list(map(self.prediction.at_sigma, sigmas)),
            }
        )
