# A PLACEHOLDER for a 40 nm chip of 840 ring oscillators. The count, the stages and the sensitivities are those
# of Yabuuchi et al.; the rest is invented. Use it only for simulation.
name: placeholder rings, 40 nm
verified: false
rows: 28
columns: 30

geometries:               # the size of each transistor in a ring
  minimum: {width: 140 nm, length: 40 nm}

blocks:
  - {type: ring, geometry: minimum, rows: 0-27, columns: 0-29}

rings:
  stages: 7
  rail: core
  highest_frequency: 900 MHz    # of the fastest ring, at the rail's nominal voltage
  counter_bits: 24              # a counter on the chip. For the DAQ's counter, replace it by `divider: 64`
  k_n: 0.7719                   # dF/F per volt of threshold shift in one transistor
  k_p: 1.782
  characterised_at: 0.65 V

lines: {data: 0, clock: 1, latch: 2, reset: 3, active_low: [reset]}

frame:
  - {field: row, bits: 5}
  - {field: column, bits: 5}
  - {field: mode, bits: 1}

modes: {standby: 0, measure: 1}

rails:                    # the supply voltages, in the order in which they are switched on
  - {name: io, voltage: 3.3 V, maximum: 3.6 V, current_limit: 50 mA}
  - {name: core, voltage: 1 V, maximum: 1.1 V, current_limit: 50 mA}

limits:
  temperature_c: [-40 °C, 125 °C]
