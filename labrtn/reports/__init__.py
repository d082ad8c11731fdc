"""Turns the statistics of stored runs into tables and sentences."""
