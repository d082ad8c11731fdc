"""Statistics of RTN traps that were followed across bias and temperature."""
