"""Parses the FLEX commands that the B1500A model knows, and refuses them with the real error codes.

`SYNTAX` lists the allowed arguments of each command. What a command does is in `b1500a`.
"""

import re
from dataclasses import dataclass
from enum import IntEnum

from labrtn.sim.instruments.model import RefusedError


class FlexError(IntEnum):
    """The B1500A's error codes that the model can give."""

    NONE = 0
    UNKNOWN_COMMAND = 100
    BAD_NUMBER = 102
    ARGUMENT_COUNT = 103
    BAD_VALUE = 120
    BAD_CHANNEL = 121
    CHANNEL_COUNT = 122
    BAD_RANGE = 124
    LOG_SWEEP_THROUGH_ZERO = 130
    LINE_TOO_LONG = 150
    NO_MODULE = 153
    OUTPUT_OFF = 200
    NO_COMPLIANCE = 201
    INTERLOCK_OPEN = 202
    NOTHING_TO_RESTORE = 205
    BAD_COMPLIANCE = 212
    NO_MODE = 214
    NO_SWEEP_SOURCE = 220
    BAD_SWEEP_COMPLIANCE = 223
    ABORTED = 227
    BUFFER_FULL = 260
    EXCESS_CURRENT = 305


ERROR_TEXTS: dict[int, str] = {
    FlexError.NONE: "No Error.",
    FlexError.UNKNOWN_COMMAND: "Undefined GPIB command.",
    FlexError.BAD_NUMBER: "Incorrect numeric data syntax.",
    FlexError.ARGUMENT_COUNT: "Incorrect terminator position.",
    FlexError.BAD_VALUE: "Incorrect parameter value.",
    FlexError.BAD_CHANNEL: "Channel number must be 1 to 10.",
    FlexError.CHANNEL_COUNT: "Number of channels must be corrected.",
    FlexError.BAD_RANGE: "Incorrect range value for this channel.",
    FlexError.LOG_SWEEP_THROUGH_ZERO: "Start and stop must be same polarity.",
    FlexError.LINE_TOO_LONG: "Command input buffer is full.",
    FlexError.NO_MODULE: "No module for the specified channel.",
    FlexError.OUTPUT_OFF: "Channel output switch must be ON.",
    FlexError.NO_COMPLIANCE: "Compliance must be set.",
    FlexError.INTERLOCK_OPEN: "Interlock circuit must be closed.",
    FlexError.NOTHING_TO_RESTORE: "DZ must be sent before RZ.",
    FlexError.BAD_COMPLIANCE: "Compliance is not set correctly.",
    FlexError.NO_MODE: "Send MM before measurement trigger.",
    FlexError.NO_SWEEP_SOURCE: "Send WV or WI to set primary sweep source.",
    FlexError.BAD_SWEEP_COMPLIANCE: "Compliance value must be set correctly.",
    FlexError.ABORTED: "Sweep measurement was aborted.",
    FlexError.BUFFER_FULL: "Data output buffer is full.",
    FlexError.EXCESS_CURRENT: "Excess current in HPSMU.",
}
MAX_LINE_LENGTH = 256
SLOTS = 10
# The full scale in volts, by its code. Code 0 is automatic ranging, and some ranges have two codes.
VOLTAGE_RANGES = {
    0: 0.0,
    5: 0.5,
    20: 2.0,
    11: 2.0,
    50: 5.0,
    200: 20.0,
    12: 20.0,
    400: 40.0,
    13: 40.0,
    1000: 100.0,
    14: 100.0,
}


@dataclass(frozen=True)
class Between:
    """The rule that an argument lies in a range, and by default that it is a whole number."""

    low: float
    high: float
    whole: bool = True
    error: int = FlexError.BAD_VALUE

    def check(self, value: float) -> None:
        if not self.low <= value <= self.high or (self.whole and value != int(value)):
            raise RefusedError(self.error)


@dataclass(frozen=True)
class OneOf:
    """The rule that an argument is one of these values."""

    values: tuple[int, ...]
    error: int = FlexError.BAD_VALUE

    def check(self, value: float) -> None:
        if value not in self.values:
            raise RefusedError(self.error)


def _real(low: float, high: float) -> Between:
    return Between(low, high, whole=False)


CHANNEL = Between(1, SLOTS, error=FlexError.BAD_CHANNEL)
_FLAG, _ABORT_OR_POST = Between(0, 1), Between(1, 2)
_VOLTS, _AMPERES = _real(-100, 100), _real(-1e3, 1e3)  # compliances have error codes of their own
_VOLTAGE_RANGE = OneOf(tuple(VOLTAGE_RANGES), FlexError.BAD_RANGE)
_CURRENT_RANGE = OneOf((0, *range(9, 20), *range(-19, -8)), FlexError.BAD_RANGE)
_CHANNELS = (CHANNEL,) * 15

# header: (how many arguments are required, the rule for each argument)
SYNTAX: dict[str, tuple[int, tuple[Between | OneOf, ...]]] = {
    **dict.fromkeys(("*IDN?", "*OPC?", "*RST", "*STB?", "NUB?", "LOP?", "AB", "BC", "XE"), (0, ())),
    "TSR": (0, (CHANNEL,)),
    **dict.fromkeys(("CN", "CL", "DZ", "RZ", "MCC"), (0, _CHANNELS)),
    **dict.fromkeys(("UNT?", "ERRX?", "ERR?"), (0, (_FLAG,))),
    **dict.fromkeys(("AZ", "PAD", "CM", "TSC"), (1, (_FLAG,))),
    **dict.fromkeys(("TI", "TTI"), (1, (CHANNEL, _CURRENT_RANGE))),
    **dict.fromkeys(("WM", "MSC"), (1, (_ABORT_OR_POST, _ABORT_OR_POST))),
    "*LRN?": (1, (OneOf((*range(11), 31, 32, 33, 46, 47)),)),
    "FMT": (1, (OneOf((1, 5, 11, 15, 21, 25)), Between(0, 10))),
    "DV": (3, (CHANNEL, _VOLTAGE_RANGE, _VOLTS, _AMPERES, _FLAG, _CURRENT_RANGE)),
    "DI": (
        3,
        (
            CHANNEL,
            OneOf((0, *range(9, 20)), FlexError.BAD_RANGE),
            _real(-0.1, 0.1),
            _VOLTS,
            _FLAG,
            _VOLTAGE_RANGE,
        ),
    ),
    "TV": (1, (CHANNEL, OneOf((*VOLTAGE_RANGES, *(-code for code in VOLTAGE_RANGES)), FlexError.BAD_RANGE))),
    "RI": (2, (CHANNEL, _CURRENT_RANGE)),
    "CMM": (2, (CHANNEL, _FLAG)),
    "AAD": (1, (CHANNEL, Between(0, 2))),
    "AIT": (2, (_FLAG, Between(0, 3), _real(2e-6, 1023))),  # the converter, the mode and the amount
    "AV": (1, (Between(-100, 1023), _FLAG)),
    "FL": (1, (_FLAG, *_CHANNELS)),
    "MM": (1, (OneOf((1, 2, 10)), *_CHANNELS)),
    "WV": (
        6,
        (
            CHANNEL,
            Between(1, 4),
            _VOLTAGE_RANGE,
            _VOLTS,
            _VOLTS,
            Between(1, 10001),
            _AMPERES,
            _real(0.001, 2),
        ),
    ),
    "WT": (2, (_real(0, 655.35), _real(0, 65.535), _real(0, 1), _real(0, 65.535), _real(0, 65.535))),
    "MT": (3, (_real(-0.09, 655.35), _real(1e-4, 65.535), Between(1, 100_001), _real(0, 655.35))),
    "ML": (1, (Between(1, 7),)),
    "MV": (4, (CHANNEL, _VOLTAGE_RANGE, _VOLTS, _VOLTS, _AMPERES)),
    # The capacitance unit takes the settings that other drivers send on connecting, but does not measure.
    "WTDCV": (2, (_real(0, 655.35), _real(0, 65.535), _real(0, 1), _real(0, 65.535), _real(0, 65.535))),
    "WDCV": (5, (CHANNEL, Between(1, 4), _VOLTS, _VOLTS, Between(1, 1001), _AMPERES)),
    "ACT": (1, (OneOf((0, 2)), Between(1, 1023))),
    "IMP": (1, (Between(1, 402),)),
    "LMN": (1, (_FLAG,)),
}
CAPACITANCE_COMMANDS = ("WTDCV", "WDCV", "ACT", "IMP", "LMN")


def parse_command(text: str) -> tuple[str, list[float], list[int]]:
    """Return a command's header, its arguments, and those arguments that are channels.

    Raises:
        RefusedError: With the B1500A's error code, if the command is unknown or malformed.
    """
    match = re.fullmatch(r"\s*(\*?[A-Za-z]+\??)(.*)", text)
    if not match or match[1].upper() not in SYNTAX:
        raise RefusedError(FlexError.UNKNOWN_COMMAND)
    words = match[2].split(",") if match[2].strip() else []
    if not all(re.fullmatch(r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\s*", word) for word in words):
        raise RefusedError(FlexError.BAD_NUMBER)
    required, rules = SYNTAX[match[1].upper()]
    if not required <= len(words) <= len(rules):
        raise RefusedError(FlexError.ARGUMENT_COUNT)
    arguments = [float(word) for word in words]
    for rule, value in zip(rules, arguments, strict=False):
        rule.check(value)
    channels = [int(value) for rule, value in zip(rules, arguments, strict=False) if rule is CHANNEL]
    return match[1].upper(), arguments, channels
