"""Holds the message for each diagnostic code of the default analysis. `diagnostics` fills in the fields."""

WARNINGS = {
    "multi_state": "A defect has {levels} levels that span {size}. Use `defects` for its levels and rates.",
    "coupled": "Two traps that span {size} are coupled, so their figures are averages. See `defects`.",
    "hidden_state": "The trap of {size} switches in bursts, or stops. It is timed while it is "
    "active, and `defects` has the rates of all its states.",
    "too_fast": "Something of {size} or more switches faster than the sampling. Sample faster.",
    "histogram": "The residuals' histogram is {share:.0%} off the noise model, so levels may be missing.",
    "spectrum": "Near {frequency} the noise has {ratio:.1f} times the model's power. Look for interference.",
    "outliers": "{share:.0%} of the samples lie at no level: something switches too fast. Sample faster.",
    "mostly_missing": "Over half of the record is missing. Measure again with fewer gaps.",
    "too_short": "The record is too short to tell traps from noise. Take 200 samples or more.",
    "trap_limit": "The limit of seven traps was reached, and there may be more. A smaller device has fewer.",
    "count_not_met": "The number of traps was set to {forced}, but {count} could be fitted.",
    "shifts": "Steps of up to {size} fit no trap, and were taken as shifts of the baseline: {count} in all. "
    "If the device is still recovering from stress, use analyze_recovery; if not, record for longer.",
    "slow_noise": "Slow noise of {size} rms rules the record, as from many small traps or from drift, so "
    "finding no trap says little. A smaller device would show its traps one by one.",
    "unresolved_steps": "The slow noise may hide a trap of about {size}. Record for longer.",
    "near_noise": "The defect of {size} barely stands out of the slow noise. Lower the drift and 1/f noise.",
    "few_switches": "The trap of {size} is seen to switch only {times}, so its time constants are rough. "
    "Record for longer.",
    "faint": "The trap of {size} is too faint to be measured to 10%. Record for longer, or lower the noise.",
    "brief_dwells": "The trap of {size} has dwells of under two samples, so many go unseen. Sample faster.",
    "periodic": "The steps of {size} come too regularly for a trap. Look for interference.",
    "dwell_times": "The trap of {size} has dwells too long for an exponential distribution, so it may have a "
    "hidden state, and its time constants are averages. Record for longer.",
    "not_stationary": "The trap of {size} switches {ratio:.1f} times as fast in one part of the record as in "
    "another. Check the bias and the temperature.",
    "trimmed_copy": "The trap of {size} changes by {share:.0%} if a quarter of the record is cut off.",
    "alike": "Two traps of about {size} make steps too alike to tell which one moved, so their times "
    "may be mixed. Another bias may set them apart.",
    "sign_change": "The current changes sign, so capture and emission may be swapped. Pass it with its "
    "offset, or as a shift with quantity='vth'.",
    "many_captures": "{count} steps go the wrong way and fit no trap, so some emissions may be RTN. "
    "Check `quantity`, and record this device without stress to learn its traps.",
    "shift_grows": "The shift grows instead of recovering. Check `quantity`, and that the bias is low.",
}
WARNINGS["restless"] = WARNINGS["shifts"]  # they are many, and as large as the traps

# These say what the model allowed for, and withhold no trust.
NOTES = {
    "hum": "Hum of {size} rms near {frequency} was subtracted. Integrate whole mains cycles to avoid it.",
    "filter": "The meter acts as a low-pass filter of {time}. Much briefer dwells may be lost.",
    "decimated": "The meter is slower than the sampling, so the fit used one value per {count} samples.",
    "step_sizes": "The steps vary in size by about {share:.1%}. Each amplitude is their mean.",
    "settling": "The baseline is still settling at the start. Wait longer before recording.",
    "spikes": "Spikes were ignored: about {count} in all. If they are brief dwells, sample faster.",
    "forced_count": "The number of traps was set to {forced}, and not estimated.",
    "captures": "One-off captures, which are steps the wrong way, were left out: {count} in all.",
    "gradual": "The recovery is gradual: most of it is in steps too small to resolve.",
    "emission_like_trap": "The emission of {size} is as large as an RTN trap, so its time may be that of a "
    "neighbouring switch. Repeat the stress to settle it.",
    "emission_in_gap": "An emission fell in a gap: its time is the gap's end, and it may be several.",
}
