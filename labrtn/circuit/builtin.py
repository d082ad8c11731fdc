"""Writes the netlist of the built-in ring oscillator, which `SpiceRing` uses if it is given no netlist.

The ring is made of inverters with the transistor sizes of Yabuuchi et al. Its BSIM4 model cards are
plausible, but they are not fitted to any real process.
"""

import numpy as np

from labrtn.errors import InputError

NODE = "n1"

_SHARED_PARAMETERS = (
    "level=54 version=4.8 toxe=1.9n xj=15n ndep=3e18 k1=0.4 k2=0 k3=0 lpe0=0 dvt0=0 eta0=0.005 "
    "nfactor=1.5 cgso=1e-10 cgdo=1e-10"
)
_STEPS_PER_STAGE = 20
_PERIODS = 6  # simulated; four rising edges are needed, even if shifts slow the ring by a quarter
# The period per stage in seconds, by supply voltage. These only set the transient's step and length.
_DELAYS = {0.4: 2e-9, 0.5: 3.9e-10, 0.65: 1e-10, 0.9: 3.8e-11, 1.2: 2e-11}


def ring_netlist(stages: int, vdd: float) -> str:
    """Return the netlist of a ring with an odd number of `stages` and a supply of `vdd` volts."""
    if stages < 3 or stages % 2 == 0:
        raise InputError(f"a ring of inverters needs an odd number of stages, 3 or more, not {stages}")
    if not 0.4 <= vdd <= 1.2:
        raise InputError(f"the built-in ring runs on 0.4 V to 1.2 V, not {vdd} V")
    delay = np.exp(np.interp(vdd, list(_DELAYS), np.log(list(_DELAYS.values()))))
    nodes = range(1, stages + 1)
    return "\n".join(
        [
            f"* {stages}-stage ring oscillator",
            f".model nch nmos {_SHARED_PARAMETERS} vth0=0.40 u0=0.03 vsat=1.1e5 rdsw=170",
            f".model pch pmos {_SHARED_PARAMETERS} vth0=-0.42 u0=0.008 vsat=9e4 rdsw=250",
            ".subckt inverter in out vdd",
            "mn out in 0 0 nch w=88n l=44n",
            "mp out in vdd vdd pch w=88n l=44n",
            "cwire out 0 0.2f",
            ".ends",
            f"vdd vdd 0 {vdd}",
            *(f"x{i} n{i} n{i % stages + 1} vdd inverter" for i in nodes),
            "* One edge in the ring, so that it starts on its fundamental.",
            *(f".ic v(n{i})={0 if i % 2 else vdd}" for i in nodes),
            f".tran {delay / _STEPS_PER_STAGE:.3e} {_PERIODS * stages * delay:.3e}",
            ".end\n",
        ]
    )
