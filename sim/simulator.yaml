# The simulated bench. Use an edited copy with: labrtn run RECIPE --sim-file sim/simulator.yaml --out RUN
bench: ../drivers/bench.yaml      # the instruments answer at that file's addresses
population: population-65nm.yaml

nmos: {vth: 0.42 V, gain: 300e-6}
pmos: {vth: 0.42 V, gain: 90e-6}

noise:                            # referred to the gate of the smallest device
  white: 0.3 mV
  flicker: 0.05 mV                # 1/f noise, in each decade of frequency
  # hum: {amplitude: 0.5 mV, frequency: 50 Hz}
  # settling: {amplitude: 2 mV, time_constant: 30 ms}

# multistate:                     # the share of the defects that have a third state
#   three_level: {share: 0.1}
#   anomalous: {share: 0.1}
#   volatile: {share: 0.1, active: 5 min, inactive: 5 min}

# faults:
#   - {kind: timeout, instrument: analyzer, at: 10 min, within: 1 h}
#   - {kind: short, device: 30, at: 2 h}
