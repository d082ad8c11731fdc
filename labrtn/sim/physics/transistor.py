"""The drain current of a MOSFET from weak to strong inversion, by the EKV model.

A simulator file sets its parameters under `nmos` and `pmos`. `Cell` lowers the overdrive by the shift of the
occupied defects, and then calls `current`.
"""

import numpy as np
from pydantic import Field

from labrtn.config.models import ConfigSection
from labrtn.core.arrays import Floats
from labrtn.core.units import Volts
from labrtn.sim.physics.defects import thermal_voltage


class EkvTransistor(ConfigSection):
    """The parameters of the EKV model. Mobility falls with field and temperature. Voltages are magnitudes."""

    vth: Volts = 0.42
    """The threshold voltage at 25 °C."""
    mismatch: float = Field(2.5e-9, ge=0)
    """Pelgrom's constant, in V m: the spread of vth is this over the root of the area."""
    gain: float = Field(300e-6, gt=0)
    """Mobility times oxide capacitance, in A/V^2."""
    gain_spread: float = Field(0.03, ge=0)
    slope_factor: float = Field(1.4, ge=1)
    mobility_reduction: float = Field(0.6, ge=0)
    """The coefficient theta of the mobility's fall, per volt of overdrive."""
    vth_per_kelvin: float = -0.7e-3

    def current(self, overdrive: Floats, vd: float, aspect: float, celsius: float) -> Floats:
        """Return the drain current in amperes.

        `overdrive` is the gate voltage minus the threshold at 25 °C, and `aspect` is W/L. Both voltages are
        in volts, and positive in the direction that turns the device on.
        """
        ut = thermal_voltage(celsius)
        scale = 2 * self.slope_factor * ut
        pinch_off = (overdrive - self.vth_per_kelvin * (celsius - 25)) / scale
        forward, reverse = np.logaddexp(0, pinch_off), np.logaddexp(0, pinch_off - vd / (2 * ut))
        gain = self.gain * aspect * (ut / thermal_voltage(25)) ** -1.5  # mobility goes as T^-1.5
        current: Floats = (
            gain * scale * ut * (forward**2 - reverse**2) / (1 + self.mobility_reduction * scale * forward)
        )
        return current
