"""Simulates a ring oscillator in ngspice, to learn how threshold shifts change its frequency.

`SpiceRing` in `ring` is the entry point, for Python and for `labrtn spice`. `ngspice` runs the simulator,
`builtin` writes the default netlist, `tail` estimates rare large shifts, and `results` holds what is
returned.
"""

from labrtn.circuit.ring import SpiceRing

__all__ = ["SpiceRing"]
