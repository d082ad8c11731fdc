"""Drivers for Keysight's B1500A analyzer, its B1530A fast unit, and the E3631A power supply."""
