"""Signal processing that needs no fitted model."""
