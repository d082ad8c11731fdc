"""Compares the shifts measured after AC stress with what the DC measurements predict for the same waveform.

The prediction comes from the capture/emission time (CET) model of the lifetime fit. The HTML report shows the
comparison as a test of that model.
"""

import numpy as np
import pandas as pd
from scipy import stats

from labrtn.errors import InputError
from labrtn.reports.statistics import Pool
from labrtn.reports.statistics.verdicts import is_ac
from labrtn.stats.bti import BtiFit

WAVE = [  # the columns that together identify an AC condition
    "stress_vg",
    "stress_vg_off",
    "temperature_c",
    "stress_planned",
    "stress_frequency",
    "stress_duty",
    "stress_phase",
    "vg",
]
ESTIMATE, UPPER_BOUND = "estimate", "upper bound"


def ac_shifts(pool: Pool, fit: BtiFit | None) -> pd.DataFrame:
    """Return a row for each AC condition, from the unflagged traces of devices that were fresh before it.

    `shift` is the devices' mean at the first settled sample, and `predicted` is the CET model's. Both have
    95% intervals. `prediction` tells whether `predicted` is an estimate or only an upper bound. The
    prediction is NaN without a fit, and for a wave that the model does not cover.
    """
    traces = pool.traces[is_ac(pool.traces) & pool.traces["verdict"].isin(["used", "untrusted"])]
    traces = traces[(traces["earlier_stress"] == 0) & traces["shift_start"].notna()]
    traces = pool.with_measured_ends(traces).round({"temperature_c": 0})
    traces = traces.assign(delay=traces["delay"] + traces["settling"] + traces["aperture"] / 2)
    columns = {"devices": ("device", "size"), "delay": ("delay", "mean"), "shift": ("shift_start", "mean")}
    table = traces.groupby(WAVE, dropna=False).agg(**columns, error=("shift_start", "sem")).reset_index()
    half_width = table.pop("error") * stats.t.ppf(0.975, np.maximum(table["devices"] - 1, 1))
    predicted = np.reshape([_predicted(fit, row) for _, row in table.iterrows()], (-1, 3))
    table = table.assign(shift_low=table["shift"] - half_width, shift_high=table["shift"] + half_width)
    table[["predicted", "predicted_low", "predicted_high"]] = predicted
    kind = pd.Series(np.where(table["stress_vg_off"] == table["vg"], ESTIMATE, UPPER_BOUND), table.index)
    return table.assign(prediction=kind.where(table["predicted"].notna()))


def _predicted(fit: BtiFit | None, wave: "pd.Series[float]") -> list[float]:
    """Return the predicted shift and its interval, for a wave that ends with its last pulse.

    The DC data show emission only at the read bias, so the model's wave rests there. A rest further from
    the stress voltage empties the defects faster, and the prediction is then an upper bound.
    """
    rests_nearer_to_stress = (wave["stress_vg_off"] - wave["vg"]) * wave["stress_vg"] > 0
    if fit is None or rests_nearer_to_stress or wave["stress_phase"] != wave["stress_duty"]:
        return [np.nan] * 3
    celsius = None if np.isnan(wave["temperature_c"]) else wave["temperature_c"]
    try:
        prediction = fit.predict(
            wave["stress_vg"],
            celsius,
            wave["stress_planned"],
            delay=wave["delay"],
            duty=wave["stress_duty"],
            frequency=wave["stress_frequency"],
            model="CET",
        )
    except InputError:  # the DC data gave no CET model
        return [np.nan] * 3
    return [float(prediction[f"mean_shift{end}"].iloc[0]) for end in ("", "_low", "_high")]
