"""Every figure of labrtn.

`chart` defines `Chart`, a figure described as plain data. Most other modules build charts of one subject, and
`matplotlib_backend` draws them. Start at `population` for the charts of a whole run, and at `inspection` for
those of one trace.
"""
