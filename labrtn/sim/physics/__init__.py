"""The virtual transistors and their defects. Nothing here imports an instrument or a driver.

`defects` draws a device's defects, `telegraph` and `multistate` switch them in time, and `cell` turns them
into a drain current. `chip` and `station` say which voltages reach each device.
"""
