"""The B1500A model's answers to `*LRN?`, which returns its settings in the form of commands.

labrtn's own driver does not ask this. It lets QCoDeS's driver connect, which tests the model independently.
"""

from collections.abc import Mapping

from labrtn.sim.instruments.flex_syntax import SLOTS
from labrtn.sim.instruments.smu import Smu

# The topics. Those from 1 to 10 are the source in that slot.
_OUTPUT_SWITCHES, _MEASURING_RANGES, _MEASURED_SIDES = 0, 32, 46
_HEADERS = {31: ("CM", "FMT", "MM"), 33: ("WM", "WT", "WV"), 47: ("MSC", "MT", "ML")}  # of stored settings


def learn(topic: int, smus: Mapping[int, Smu], settings: Mapping[str, list[float]]) -> str:
    """Return the settings of one numbered topic.

    Unverified: which headers are followed by a space. These are as QCoDeS's driver expects them.
    """
    if topic == _OUTPUT_SWITCHES:
        enabled = ",".join(str(slot) for slot, smu in smus.items() if smu.source)
        return f"CN{enabled}" if enabled else "CL"
    if topic <= SLOTS:
        smu = smus.get(topic)
        if smu is None or smu.source is None:
            return f"CL{topic}"
        if smu.forced_current:
            return "DI{},0,{:+.5E},{:+.5E}".format(topic, *smu.forced_current)
        return f"DV{topic},0,{smu.source.volts:+.5E},{smu.source.compliance:+.5E}"
    if topic == _MEASURING_RANGES:
        return ";".join(f"RI {slot},{smu.range_code};RV {slot},0" for slot, smu in smus.items())
    if topic == _MEASURED_SIDES:
        return ";".join(f"CMM {slot},{smu.measured_side}" for slot, smu in smus.items())
    known = (header for header in _HEADERS[topic] if header in settings)
    return ";".join(header + ",".join(f"{value:G}" for value in settings[header]) for header in known)
