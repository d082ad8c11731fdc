"""Infers a table's time and signal columns, their units, and the kind of measurement.

- `reshape` and `cleaning` bring a table into a form with one recording in each column.
- `assemble` chooses the columns, with `selection` and `signal_check`.
- `traces` builds the traces, with `timebase`, `epochs`, `quantities` and `plausibility`.

In this package, a "clock" is a column of time stamps.

A guess that could be wrong adds a diagnostic. If a wrong guess would give wrong numbers, that diagnostic
makes the result untrusted until the user states the answer with an option.
"""
