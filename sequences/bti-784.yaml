# Saraza-Canflanca et al., "New method for the automated massive characterization of Bias Temperature
# Instability in CMOS transistors". Voltages are as applied, so a pMOS takes negative ones.
name: bti-784
notes: NBTI on every pMOS of the smallest size.
devices: {type: pmos, geometry: 80x60}    # also: rows, columns, numbers (such as 0-13, 20) and first
steps:
  - temperature: 25 °C
  - idvg: {start: 0 V, stop: -1.2 V, points: 61, vd: -0.1 V}    # converts currents to threshold shifts
  - stress:
      vg: -2.5 V
      vd: 0 V                             # any other value makes it hot-carrier stress
      times: [1 s, 10 s, 100 s, 1000 s, 10000 s]
      strict: false                       # true forbids any pause before a stress, so the run takes longer
      recovery: {vg: -0.6 V, vd: -0.1 V, duration: 100 s, interval: 10 ms}
  - idvg: {start: 0 V, stop: -1.2 V, points: 61, vd: -0.1 V}
