"""Ring oscillators in ngspice: sensitivities to threshold shifts, and the circuit Monte Carlo."""

from labrtn.circuit.ring import SpiceRing

__all__ = ["SpiceRing"]
