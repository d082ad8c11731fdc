name: hci
notes: Hot-carrier stress of nMOS devices, with log-spaced recovery samples.
devices: {type: nmos, geometry: 80x60, first: 32}
steps:
  - temperature: 25 °C
  - idvg: {start: 0 V, stop: 1.2 V, points: 61, vd: 0.1 V}
  - stress:
      vg: 2 V
      vd: 2 V       # the chip description limits how many devices conduct at once
      times: [10 s, 100 s, 1000 s]
      recovery: {vg: 0.6 V, vd: 0.1 V, duration: 100 s, interval: 2 ms, points_per_decade: 100}
  - idvg: {start: 0 V, stop: 1.2 V, points: 61, vd: 0.1 V}
