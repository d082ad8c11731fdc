"""Calls the lab's own copy of Keysight's WGFMU library through ctypes. labrtn ships none of its files.

`load` hides the C pointers from the driver: each call takes plain inputs, and returns an error code and a
list of outputs. The simulator provides a function with the same form.
"""

import ctypes
from ctypes import POINTER, c_char_p, c_double, c_int
from typing import Any

import numpy as np

from labrtn.drivers.bus import LibraryCall
from labrtn.errors import BenchError

# A letter for each argument. In: i int, d double, s text, A array of doubles. Out: I int, D double.
# N is a size that goes in and comes out; F, L and T are buffers of that many doubles, ints and characters.
SIGNATURES = {
    "openSession": "s",
    "closeSession": "",
    "initialize": "",
    "clear": "",
    "setTimeout": "d",
    "getChannelIdSize": "I",
    "getChannelIds": "LN",
    "setOperationMode": "ii",
    "getOperationMode": "iI",
    "setForceVoltageRange": "ii",
    "setMeasureMode": "ii",
    "setMeasureCurrentRange": "ii",
    "connect": "i",
    "disconnect": "i",
    "createPattern": "sd",
    "addVectors": "sAAi",
    "setMeasureEvent": "ssdiddi",
    "addSequence": "isd",
    "execute": "",
    "abort": "",
    "getStatus": "IDD",
    "getMeasureValueSize": "iII",
    "getMeasureValues": "iiNFF",
    "getErrorSummarySize": "I",
    "getErrorSummary": "TN",
}
_TYPES: dict[str, Any] = {"i": c_int, "d": c_double, "s": c_char_p, "T": c_char_p}
_TYPES |= dict.fromkeys("INL", POINTER(c_int)) | dict.fromkeys("ADF", POINTER(c_double))


def load(path: str) -> LibraryCall:
    """Load the library, or raise `BenchError` if it cannot be used.

    Returns:
        A function that takes a call's name and its inputs, and returns the call's code and its outputs.
    """
    try:
        library = getattr(ctypes, "WinDLL", ctypes.CDLL)(path)  # stdcall on Windows
        functions = {name: getattr(library, f"WGFMU_{name}") for name in SIGNATURES}
    except (OSError, AttributeError) as error:
        raise BenchError(
            f"the WGFMU library {path} cannot be used: {error}. Install Keysight's B1530A Instrument "
            f"Library in its {8 * ctypes.sizeof(ctypes.c_void_p)}-bit build, and name it as `library`"
        ) from None
    for name, function in functions.items():
        function.argtypes, function.restype = [_TYPES[letter] for letter in SIGNATURES[name]], c_int

    def call(name: str, *inputs: Any) -> tuple[int, list[Any]]:
        letters = SIGNATURES[name]
        input_places = [place for place, letter in enumerate(letters) if letter in "idsAN"]
        given = dict(zip(input_places, inputs, strict=True))
        size = given[letters.index("N")] if "N" in letters else 0
        arguments = [_argument(letter, given.get(place), size) for place, letter in enumerate(letters)]
        code = functions[name](*arguments)
        if size:  # the call has set N to the length that it filled
            size = min(size, arguments[letters.index("N")].value)
        outputs = (
            _result(letter, value, size)
            for letter, value in zip(letters, arguments, strict=True)
            if letter in "IDFLT"
        )
        return code, list(outputs)

    return call


def _argument(letter: str, value: Any, size: int) -> Any:
    """Return the ctypes argument for one letter of a signature. `size` is the length of a buffer."""
    if letter in "id":
        return value
    if letter == "s":
        return value.encode("ascii")
    if letter == "A":
        return (c_double * len(value))(*value)
    if letter == "T":
        return ctypes.create_string_buffer(size + 1)
    if letter in "FL":
        return ((c_double if letter == "F" else c_int) * size)()
    if letter == "N":
        return c_int(size)
    return c_double() if letter == "D" else c_int()


def _result(letter: str, value: Any, size: int) -> Any:
    """Return the Python value of one output argument."""
    if letter in "FL":
        return np.array(value)[:size]
    return value.value.decode("ascii", "replace") if letter == "T" else value.value
