"""Time-dependent defect spectroscopy (TDDS): the single defects of one device, from repeated cycles."""
