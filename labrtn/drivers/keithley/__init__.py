"""The driver for Keithley's Series 2600B. The 2400 and the 2450 are driven by `labrtn.drivers.pymeasure`."""
