import pytest

from labrtn.formats.recognize.names import Role, role_of, split_heading

HEADINGS = {
    Role.TIME: {"t": None, "Time (ms)": 1e-3, "TIME (MS)": 1e-3, "time_us": 1e-6, "t/min": 60,
                "Zeit [h]": 3600, "t in ms": 1e-3, "@TIME": None, "TimeMs": 1e-3, "Second": 1, "x (ns)": 1e-9,
                "t_rec": None},
    Role.DRAIN_CURRENT: {"Id": None, "DrainI": None, "DRAINI": None, "I_D (µA)": 1e-6, "ID (\u039cA)": 1e-6,
                         "Ids/pA": 1e-12, "ID (MA)": 1e-3, "I(d)": None, "Id (1e-9 A)": 1e-9,
                         "DrainI(1)": None, "Drain current, nA": 1e-9, "Id (×10⁻⁶ A)": 1e-6,
                         "Id vs time (nA)": 1e-9, "|Id| [A]": 1},
    Role.CURRENT: {"I": None, "I2": None, "AI": None, "Current (microamps)": 1e-6, "dev 3 (nA)": 1e-9,
                   "Strom in uA": 1e-6, "Ch2_I": None, "current (V)": 1},
    Role.SOURCE_CURRENT: {"I_s": None, "I(s)": None},
    Role.LEAKAGE: {"Ig": None, "Gate current (pA)": 1e-12, "BulkI": None},
    Role.VTH: {"Vth (mV)": 1e-3, "ΔVth (MV)": 1e-3, "dVt": None, "delta_vth_mV": 1e-3},
    Role.FREQUENCY: {"f (MHz)": 1e6, "freq_mhz": 1e6, "Frequency (mHz)": 1e-3, "ring 3 (GHz)": 1e9},
    Role.GATE: {"Vg": None, "GateV": None, "V_GS (V)": 1, "Gate voltage": None},
    Role.VOLTAGE: {"V2": None, "Vtop": None, "SMU1 V": None},
    Role.SIGNAL: {"Value": None, "CH1 (mV)": 1e-3},
    Role.SOURCE: {"V_s": None, "Vs": None},
    Role.AUXILIARY: {"T (K)": 1, "Temp": None, "gm (mS)": 1e-3, "Id_dens": None},
    Role.INDEX: {"NO.": None, "Sample": None},
    Role.GROUP: {"Device": None, "device id": None},
    Role.UNKNOWN: {"F (N)": 1, "Pressure (Pa)": 1, "Device 3": None, "Sample A": None, "res_min": None,
                   "0.5 V": None},
}  # fmt: skip


@pytest.mark.parametrize(
    ("heading", "role", "scale"),
    [(h, role, scale) for role, cases in HEADINGS.items() for h, scale in cases.items()],
)
def test_a_heading_gives_its_role_and_scale(heading, role, scale):
    name, unit = split_heading(heading)
    assert role_of(name, unit.symbol if unit else "") is role
    assert (unit and unit.scale) == (scale and pytest.approx(scale, rel=1e-12, abs=0))


"""The role and the unit that a column's heading gives."""
