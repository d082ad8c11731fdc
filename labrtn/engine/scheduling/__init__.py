"""Computes when to stress and measure each device of an array chip. It is pure arithmetic."""
