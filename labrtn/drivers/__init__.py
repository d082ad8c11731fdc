"""The instrument drivers, and the `Bench` that joins them.

`protocols` says what each kind of instrument must do, and `bench` switches them on and off in a safe order.
The subpackages hold the drivers, by maker. No driver has met real hardware: each was tested against the
simulator in `labrtn.sim`, and a fact that could not be checked is marked "unverified".
"""
