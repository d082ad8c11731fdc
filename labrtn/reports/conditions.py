"""Labels for the conditions of a measurement, as the report's headings and the charts' legends show them.

Conditions are a dictionary such as `{"kind": "rtn", "type": "pmos", "temperature_c": 25.0, "vg": -0.6}`.
Every section of the statistics carries one.
"""

import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from labrtn.core.formatting import typeset

Conditions = dict[str, Any]  # such as {"kind": "rtn", "type": "pmos", "temperature_c": 25.0, "vg": -0.6}

_FORMATS = {
    "temperature_c": "{:.0f} C",
    "stress_vg": "stress Vg {:g} V",
    "stress_vd": "stress Vd {:g} V",
    "stress_frequency": "AC at {:,.10g} Hz",
    "stress_duty": "duty {:g}",
    "stress_phase": "ending at phase {:g}",
    "stress_vg_off": "resting at Vg {:g} V",
    "vg": "read Vg {:g} V",
    "vd": "read Vd {:g} V",
    "supply": "supply {:g} V",
    "step": "step {}",
    "unit": "amplitudes in {}",
}
_PROPER_NAMES = {"pmos": "pMOS", "nmos": "nMOS", "rtn": "RTN"}


def describe(conditions: Conditions) -> str:
    """Write conditions for a terminal, such as "pmos, 25 C, read Vg -0.6 V". Unknown ones are left out."""
    return ", ".join(
        _FORMATS.get(name, "{}").format(value + 1 if name == "step" else value)  # the plan counts from 1
        for name, value in conditions.items()
        if not pd.isna(value) and value not in ("", "unknown")
    )


def conditions_label(conditions: Conditions) -> str:
    """Write conditions for a page or a figure, such as "pMOS, 25 °C, read Vg −0.6 V"."""
    labelled = {name: _PROPER_NAMES.get(value, value) for name, value in conditions.items()}
    labelled.pop("unit", None)
    if not conditions.get("stress_vd"):  # plain BTI stress has no drain bias to mention
        labelled.pop("stress_vd", None)
    return re.sub(r" (?=V\b|°C)", "\N{NO-BREAK SPACE}", typeset(describe(labelled)))


def distinguishing_labels(all_conditions: Sequence[Conditions]) -> list[str]:
    """Return a label for each set of conditions, naming only what differs among those of the same `kind`."""

    def differs(name: str, conditions: Conditions) -> bool:
        same_kind = [other for other in all_conditions if other.get("kind") == conditions.get("kind")]
        return len({str(other.get(name)) for other in same_kind}) > 1

    return [
        conditions_label({name: conditions[name] for name in conditions if differs(name, conditions)})
        for conditions in all_conditions
    ]
