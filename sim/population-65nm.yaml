# The defects of the virtual chip. The figures are plausible for 65 nm; none was measured on a real chip.
reference:              # the conditions at which the figures below hold
  width: 80 nm
  length: 60 nm
  stress_vg: 2.5 V
  read_vg: 0.6 V
  temperature_c: 25 °C

pmos:
  - name: recoverable
    count: 10           # the mean number in a device; grows with the gate area
    amplitude: 3 mV     # the mean threshold shift of one defect; falls with the gate area
    capture: {median: 30 s, decades: 1.7}   # lognormal time constants, under stress
    emission: {median: 1 s, decades: 1.7}   # at the read voltage
    correlation: 0.4
  - name: permanent
    count: 3
    amplitude: 3 mV
    capture: {median: 1e5 s, decades: 1.5}
    emission: {median: 1e11 s, decades: 1}
    hot_carrier: 2      # capture is this many decades faster for each volt on the drain above 0.5 V

nmos:
  - name: recoverable
    count: 5
    amplitude: 2.5 mV
    capture: {median: 100 s, decades: 1.7}
    emission: {median: 1 s, decades: 1.7}
    correlation: 0.4
  - name: permanent
    count: 4
    amplitude: 2.5 mV
    capture: {median: 1e6 s, decades: 1.5}
    emission: {median: 1e11 s, decades: 1}
    hot_carrier: 3
