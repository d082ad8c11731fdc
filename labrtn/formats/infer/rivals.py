"""Checks the column that its name chose against what the numbers in the other columns do."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from labrtn.errors import Diagnostic
from labrtn.formats.infer import heuristics
from labrtn.formats.infer.names import SYMBOLS, Role
from labrtn.formats.table import Column, note

_HELD = 1e-2  # the largest relative spread of a source's read-back
_TIGHTLY_HELD = 1e-3
_NEGLIGIBLE = 1e-4  # a rival that moves less than this, and no more than the signal, is a read-back


class _Behaviour:
    """What a column's numbers do. Each figure is computed only when it is needed."""

    def __init__(self, column: Column) -> None:
        self.column = column
        self.symbol = column.symbol or SYMBOLS.get(column.role, "")

    @cached_property
    def spread(self) -> float:
        return heuristics.relative_spread(self.column.raw)

    @cached_property
    def steps(self) -> set[int]:
        return heuristics.step_directions(self.column.raw)

    @cached_property
    def has_memory(self) -> bool:
        return heuristics.has_memory(self.column.raw)

    @property
    def size(self) -> float:
        return heuristics.typical_size(self.column.raw) * self.column.scale


def checked(signals: list[Column], rivals: list[Column], quantity: str) -> list[Column]:
    """Return the signals, with a forced quantity replaced by its response, and a doubt on a close rival."""
    others = list(map(_Behaviour, rivals))
    if not others:
        return signals
    allowed = {"": {"A", "V"}, "current": {"A"}, "vth": {"V"}}.get(quantity) if len(signals) == 1 else None
    return [_checked(_Behaviour(signal), others, allowed or set()) for signal in signals]


def _checked(signal: _Behaviour, others: list[_Behaviour], allowed: set[str]) -> Column:
    """`allowed` has the units of the columns that may take the signal's place."""
    if np.isnan(signal.size) or (signal.spread > _TIGHTLY_HELD and signal.steps):
        return signal.column
    others = [other for other in others if other.spread > min(_NEGLIGIBLE, 3 * signal.spread)]
    if signal.steps:  # a source's read-back may show a faint image of the steps in its load
        others = [
            o for o in others if o.symbol != signal.symbol and 30 * signal.spread < o.spread < 1 and o.steps
        ]
    # An SMU forces one of voltage and current, and the other responds. A response is well away from zero.
    opposite = [o for o in others if {o.symbol, signal.symbol} == {"A", "V"} and o.spread > 3 * signal.spread]
    responses = [o for o in opposite if signal.spread < _HELD and o.spread < 1 and o.steps]
    livelier = [o for o in opposite if signal.spread < _TIGHTLY_HELD and 10 * signal.spread < o.spread < 1]
    responses = responses or [o for o in livelier if o.spread > 30 * signal.spread and o.has_memory]
    if not responses and signal.symbol == "V" and signal.column.role is not Role.VTH and livelier:
        responses = [max(livelier, key=lambda other: other.size)]  # the usual case: the bias is read back
    if len(responses) == 1 and responses[0].symbol in allowed:
        found = responses[0].column
        text = f"{signal.column} is held constant, so {found} was read as the signal; --signal picks another"
        # At a forced current, a trapped charge raises the voltage, as it does the threshold.
        role = Role.VTH if responses[0].symbol == "V" else Role.CURRENT
        return replace(found, known_role=role).noting(note("forced_column", text))
    switching = [o for o in others if len(o.steps) == 2 and (o in opposite or not signal.has_memory)]
    if signal.column.role is Role.LEAKAGE:  # taken only for want of a better name
        switching += [o for o in others if o.spread > _TIGHTLY_HELD and o.has_memory]
    if not (found_rivals := responses or switching or livelier):
        return signal.column
    rival = found_rivals[0]
    text = (
        f"{signal.column} is steady, but {rival.column} {'switches' if rival.steps else 'moves'}; "
        f"say which is the signal with --signal {signal.column.number} or --signal {rival.column.number}"
    )
    return signal.column.noting(Diagnostic("rival_signal", text))
