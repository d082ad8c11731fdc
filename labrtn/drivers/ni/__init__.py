"""Drivers for an NI DAQ: its digital lines and its counters. No other driver imports `nidaqmx`."""
