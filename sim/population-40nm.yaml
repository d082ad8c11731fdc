# The defects of each transistor in the virtual rings. Counts and amplitudes are the result of Yabuuchi et al.
# The time constants are invented; some lie outside what a record of 20 s at 2.2 ms can show.
reference: {width: 140 nm, length: 40 nm, stress_vg: 0.65 V, read_vg: 0.65 V, temperature_c: 25 °C}

nmos: &layers
  - name: high-k
    count: 4.00
    amplitude: 0.121 mV
    capture: {median: 200 ms, decades: 1}
    emission: {median: 200 ms, decades: 1}
    correlation: 0.6
  - name: interface
    count: 0.142
    amplitude: 3.17 mV
    capture: {median: 200 ms, decades: 1}
    emission: {median: 200 ms, decades: 1}
    correlation: 0.6

pmos: *layers
