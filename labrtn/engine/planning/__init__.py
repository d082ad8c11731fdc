"""Checks the steps of a recipe against a bench, and computes their times. It uses no instrument."""
