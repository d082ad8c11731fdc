"""Models of the instruments, which take the same bytes or library calls as the real ones.

They are written from the manuals and share no constant with the drivers. None has been compared with real
hardware. Where the manuals are unclear, `labrtn.sim.hardware` has a switch.
"""
