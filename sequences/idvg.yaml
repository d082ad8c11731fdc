name: idvg
notes: Time-zero variability of the whole chip.
steps:
  - temperature: 25 °C
  - idvg: {start: 0 V, stop: 1.2 V, points: 61, vd: 0.1 V}
    devices: {type: nmos}
  - idvg: {start: 0 V, stop: -1.2 V, points: 61, vd: -0.1 V}
    devices: {type: pmos}
