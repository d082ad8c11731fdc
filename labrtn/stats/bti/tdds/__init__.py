"""Time-dependent defect spectroscopy (TDDS): the single defects of one device, from repeated cycles.

`spectroscopy.py` has `find_defects`. It groups the emissions with `clusters.py`, and fits the time constants
of each group with `kinetics.py`.
"""
