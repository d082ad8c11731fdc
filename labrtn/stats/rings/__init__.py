"""Defect parameters from the frequency shifts of ring oscillators."""
