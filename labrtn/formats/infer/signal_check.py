"""Checks the signal column, which was chosen by its name, against the numbers in the other columns.

An SMU forces a voltage or a current and measures the other, but its file often holds both. The name alone can
therefore select the forced one. If the chosen column is steady and another one shows steps, this module
either takes the other or warns that the choice is uncertain. `assemble` calls it.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from labrtn.errors import Diagnostic
from labrtn.formats.recognize import heuristics
from labrtn.formats.recognize.names import SYMBOLS, Role
from labrtn.formats.table import Column, note

_MAX_FORCED_SPREAD = 1e-2  # the largest relative spread of the read-back of a forced value
_MAX_STEADY_SPREAD = 1e-3  # a signal with a smaller relative spread is suspiciously steady
_NEGLIGIBLE_SPREAD = 1e-4  # a column that varies less than this, and like the signal, is a read-back
# How many times the signal's relative spread another column must have, to count as varying more.
_SOMEWHAT_MORE = 3
_CLEARLY_MORE = 10
_FAR_MORE = 30
_UNITS_OF_QUANTITY = {"": {"A", "V"}, "current": {"A"}, "vth": {"V"}}  # "" if the user names none


class _ColumnStatistics:
    """The statistics of one column's numbers. Each is computed only when it is needed."""

    def __init__(self, column: Column) -> None:
        self.column = column
        self.symbol = column.symbol or SYMBOLS.get(column.role, "")

    @cached_property
    def spread(self) -> float:
        """The range of the values, relative to their median."""
        return heuristics.relative_spread(self.column.raw)

    @cached_property
    def steps(self) -> set[int]:
        """The directions, 1 and -1, in which the values make clear steps."""
        return heuristics.step_directions(self.column.raw)

    @cached_property
    def is_autocorrelated(self) -> bool:
        return heuristics.is_autocorrelated(self.column.raw)

    @property
    def magnitude(self) -> float:
        """The typical magnitude, in SI units."""
        return heuristics.typical_size(self.column.raw) * self.column.scale

    def varies_more(self, other: "_ColumnStatistics", factor: float) -> bool:
        """Return True if its spread is over `factor` times the other's, but it stays away from zero."""
        return factor * other.spread < self.spread < 1


def check_signals(signals: list[Column], alternatives: list[Column], quantity: str) -> list[Column]:
    """Return the signals, each replaced by the column that responds if it is itself a forced quantity.

    If that is not clear, the signal is kept and gets a warning. `quantity` is the one that the user asked
    for.
    """
    others = list(map(_ColumnStatistics, alternatives))
    if not others:
        return signals
    allowed = _UNITS_OF_QUANTITY.get(quantity, set()) if len(signals) == 1 else set()
    return [_check_signal(_ColumnStatistics(signal), others, allowed) for signal in signals]


def _check_signal(signal: _ColumnStatistics, others: list[_ColumnStatistics], allowed: set[str]) -> Column:
    """Return the column to use for one signal. Only a column with a unit in `allowed` may replace it."""
    if np.isnan(signal.magnitude) or (signal.spread > _MAX_STEADY_SPREAD and signal.steps):
        return signal.column  # it is empty, or it clearly switches
    others = [
        other for other in others if other.spread > min(_NEGLIGIBLE_SPREAD, _SOMEWHAT_MORE * signal.spread)
    ]
    if signal.steps:  # a source's read-back may show a faint image of the steps in its load
        others = [
            o for o in others if o.symbol != signal.symbol and o.varies_more(signal, _FAR_MORE) and o.steps
        ]
    # If the signal is a forced voltage, its response is a current, and the other way round.
    opposite = [
        o
        for o in others
        if {o.symbol, signal.symbol} == {"A", "V"} and o.spread > _SOMEWHAT_MORE * signal.spread
    ]
    more_variable = [
        o for o in opposite if signal.spread < _MAX_STEADY_SPREAD and o.varies_more(signal, _CLEARLY_MORE)
    ]
    responses = _responses(signal, opposite, more_variable)
    if len(responses) == 1 and responses[0].symbol in allowed:
        response = responses[0].column
        text = (
            f"{signal.column} is held constant, so {response} was read as the signal; --signal picks another"
        )
        # At a forced current, a trapped charge raises the voltage, as it does the threshold.
        role = Role.VTH if responses[0].symbol == "V" else Role.CURRENT
        return replace(response, known_role=role).with_diagnostics(note("forced_column", text))
    switching = [o for o in others if len(o.steps) == 2 and (o in opposite or not signal.is_autocorrelated)]
    if signal.column.role is Role.LEAKAGE:  # it was chosen only because no column has a better name
        switching += [o for o in others if o.spread > _MAX_STEADY_SPREAD and o.is_autocorrelated]
    candidates = responses or switching or more_variable
    if not candidates:
        return signal.column
    other = candidates[0]
    text = (
        f"{signal.column} is steady, but {other.column} {'switches' if other.steps else 'moves'}; "
        f"say which is the signal with --signal {signal.column.number} or --signal {other.column.number}"
    )
    return signal.column.with_diagnostics(Diagnostic("rival_signal", text))


def _responses(
    signal: _ColumnStatistics, opposite: list[_ColumnStatistics], more_variable: list[_ColumnStatistics]
) -> list[_ColumnStatistics]:
    """Return the columns that seem to respond to the signal, if that is a forced quantity.

    Steps are the best evidence, and then slow variation. Failing both, a steady voltage is taken for the
    read-back of the bias, which is the usual case, and the largest current for its response.
    """
    if stepping := [o for o in opposite if signal.spread < _MAX_FORCED_SPREAD and o.spread < 1 and o.steps]:
        return stepping
    if varying := [o for o in more_variable if o.varies_more(signal, _FAR_MORE) and o.is_autocorrelated]:
        return varying
    if more_variable and signal.symbol == "V" and signal.column.role is not Role.VTH:
        return [max(more_variable, key=lambda other: other.magnitude)]
    return []
