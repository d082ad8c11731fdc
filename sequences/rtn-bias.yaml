name: rtn-bias
notes: Follows traps across gate voltage and temperature, for their depth and energies.
devices: {type: pmos, geometry: 80x60, first: 84}
steps:
  - temperature: 25 °C
  - idvg: &sweep {start: 0 V, stop: -1.2 V, points: 61, vd: -0.1 V}
  - survey: &survey
      vg: -0.9 V
      vd: -0.1 V
      screen: {duration: 30 s, interval: 2 ms}
      precision: 0.3
      budget: 10 min
      fixed: {duration: 200 s, interval: 2 ms}
  - survey: {<<: *survey, vg: [-0.8 V, -1 V], follow: true}    # only the devices that showed a trap
  - temperature: 40 °C
  - idvg: *sweep
  - survey: {<<: *survey, vg: [-0.85 V, -0.95 V], follow: true}
  - temperature: 55 °C
  - idvg: *sweep
  - survey: {<<: *survey, vg: [-0.85 V, -0.95 V], follow: true}
