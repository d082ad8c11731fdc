"""The simulated bench, on which the real drivers run without any hardware.

`physics` holds the virtual transistors and their defects. `instruments` holds models that answer the drivers'
commands. `world` wires the two together, `visa` and `server` carry the drivers' bytes to them, and `truth`
records what really happened. The simulator shares no constant with the drivers, so that a wrong number in a
driver cannot confirm itself.
"""
