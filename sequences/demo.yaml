name: demo
notes: A small NBTI campaign, with RTN traces of the fresh devices.
devices: {type: pmos, geometry: 80x60, first: 48}
steps:
  - temperature: 25 °C
  - idvg: {start: 0 V, stop: -1.2 V, points: 61, vd: -0.1 V}
  - rtn: {vg: -0.9 V, vd: -0.1 V, duration: 100 s, interval: 10 ms}
  - stress:
      vg: -2.5 V
      times: [1 s, 10 s, 100 s, 1000 s, 10000 s]
      recovery: {vg: -0.6 V, vd: -0.1 V, duration: 50 s, interval: 10 ms}
  - idvg: {start: 0 V, stop: -1.2 V, points: 61, vd: -0.1 V}
