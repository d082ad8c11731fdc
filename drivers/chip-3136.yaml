# A PLACEHOLDER for a 65 nm array of 3,136 transistors. The real chip's protocol is not public: apart from
# the device count and the smallest size, everything here is invented. Use it only for simulation.
# Write your own from the chip's documents, and set `verified: true` once a second person has checked it.
name: placeholder array, 65 nm
verified: false
rows: 56
columns: 56               # a device's number is row x columns + column

geometries:
  80x60: {width: 80 nm, length: 60 nm}
  200x60: {width: 200 nm, length: 60 nm}
  600x60: {width: 600 nm, length: 60 nm}
  800x60: {width: 800 nm, length: 60 nm}
  1000x60: {width: 1000 nm, length: 60 nm}
  1000x100: {width: 1000 nm, length: 100 nm}
  1000x500: {width: 1000 nm, length: 500 nm}
  1000x1000: {width: 1000 nm, length: 1000 nm}

blocks:
  - {type: nmos, geometry: 80x60, rows: 0-55, columns: 0-13}
  - {type: nmos, geometry: 200x60, rows: 0-55, columns: 14-15}
  - {type: nmos, geometry: 600x60, rows: 0-55, columns: 16-17}
  - {type: nmos, geometry: 800x60, rows: 0-55, columns: 18-19}
  - {type: nmos, geometry: 1000x60, rows: 0-55, columns: 20-21}
  - {type: nmos, geometry: 1000x100, rows: 0-55, columns: 22-23}
  - {type: nmos, geometry: 1000x500, rows: 0-55, columns: 24-25}
  - {type: nmos, geometry: 1000x1000, rows: 0-55, columns: 26-27}
  - {type: pmos, geometry: 80x60, rows: 0-55, columns: 28-41}
  - {type: pmos, geometry: 200x60, rows: 0-55, columns: 42-43}
  - {type: pmos, geometry: 600x60, rows: 0-55, columns: 44-45}
  - {type: pmos, geometry: 800x60, rows: 0-55, columns: 46-47}
  - {type: pmos, geometry: 1000x60, rows: 0-55, columns: 48-49}
  - {type: pmos, geometry: 1000x100, rows: 0-55, columns: 50-51}
  - {type: pmos, geometry: 1000x500, rows: 0-55, columns: 52-53}
  - {type: pmos, geometry: 1000x1000, rows: 0-55, columns: 54-55}

lines:                    # the line of the DAQ's port that carries each signal
  data: 0
  clock: 1
  latch: 2
  reset: 3
  active_low: [reset]

frame:                    # the bits that set one device's mode, in the order in which they are sent
  - {field: row, bits: 6, first: msb}
  - {field: column, bits: 6, first: msb}
  - {field: mode, bits: 3, first: msb}

modes: {standby: 0, stress: 3, measure: 5}

rails:                    # the supply voltages, in the order in which they are switched on
  - {name: io, voltage: 3.3 V, maximum: 3.6 V, current_limit: 50 mA}
  - {name: core, voltage: 1.2 V, maximum: 1.32 V, current_limit: 50 mA}

limits:                   # magnitudes; sources and bulks are at 0 V
  stress: {gate: 3 V, drain: 3 V, current: 20 mA}
  measure: {gate: 1.3 V, drain: 1.3 V, current: 5 mA}
  temperature_c: [-40 °C, 150 °C]
  cells_with_drain_stress: 16

probe: {vg: 0.6 V, vd: 0.1 V}   # a harmless bias, at which the currents tell one die from another
