name: rtn
notes: RTN of fresh devices at one bias.
devices: {type: pmos, geometry: 80x60, first: 112}
steps:
  - temperature: 25 °C
  - idvg: {start: 0 V, stop: -1.2 V, points: 61, vd: -0.1 V}
  - rtn: {vg: -0.9 V, vd: -0.1 V, duration: 100 s, interval: 2 ms}
