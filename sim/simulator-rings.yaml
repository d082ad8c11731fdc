# The simulated bench with a chip of ring oscillators.
bench: ../drivers/bench-rings.yaml
population: population-40nm.yaml
ring: {frequency: 300 MHz, spread: 0.05, jitter: 5e-5}
