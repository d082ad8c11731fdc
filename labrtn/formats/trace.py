"""Defines `Trace`, which is what `read_traces` returns and what `write_traces` takes."""

from dataclasses import dataclass, field, replace
from typing import Literal, Self

from labrtn.analysis.results import Quantity
from labrtn.core.arrays import Floats
from labrtn.errors import Diagnostic

Kind = Literal["rtn", "recovery", "stress", "sweep"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Trace:
    """One signal against time or, if `kind` is "sweep", against a voltage.

    Attributes:
        name: The file's name, and whatever tells this trace from the others in the file.
        times: The time of each sample in seconds, rising. It is None if the file has no time base.
        values: The signal in `unit`, with NaN where a sample is missing or overloaded.
        unit: "A", "V" or "Hz"; another unit as the file wrote it; or "" if it is unknown.
        quantity: "current", "vth" or "frequency".
        kind: "rtn", "recovery", "stress" or "sweep".
        is_shift: Whether the column's name, such as dVth, calls it a change of the threshold voltage.
        apertures: The seconds over which each sample integrates, if the file has such a column.
        voltage: The swept voltage of a sweep, in volts.
        swept: The swept terminal: "gate", "drain", "source", "body", or "" if the file does not say.
        bias: The constant voltages in volts, by terminal.
        chosen: A sentence that says from where the time and the signal were taken.
        warnings: What was guessed or left out in reading the file.
        diagnostics: The same warnings, each with its code and whether it makes a result untrusted.
    """

    name: str
    times: Floats | None
    values: Floats
    unit: str = ""
    quantity: Quantity = "current"
    kind: Kind = "rtn"
    is_shift: bool = False
    apertures: Floats | None = None
    voltage: Floats | None = None
    swept: str = ""
    bias: dict[str, float] = field(default_factory=dict)
    chosen: str = ""
    warnings: tuple[str, ...] = ()
    diagnostics: tuple[Diagnostic, ...] = ()

    def with_diagnostics(self, *diagnostics: Diagnostic) -> Self:
        """Return the trace with these diagnostics added, and their messages added to its warnings."""
        warnings = (*self.warnings, *(diagnostic.message for diagnostic in diagnostics))
        return replace(self, warnings=warnings, diagnostics=(*self.diagnostics, *diagnostics))
