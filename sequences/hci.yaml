# Afterwards: labrtn lifetime RUN. For the lifetime in use, repeat this on fresh devices at two more voltages.
name: hci
notes: Hot-carrier stress of nMOS devices, with sweeps for Idlin, Idsat and gm after each stress.
devices: {type: nmos, geometry: 80x60, first: 32}
steps:
  - temperature: 25 °C
  - idvg: &linear {start: 0 V, stop: 1.2 V, points: 61, vd: 0.1 V}
  - idvg: &saturated {start: 0 V, stop: 1.2 V, points: 61, vd: 1.2 V}
  - stress:
      vg: 2 V
      vd: 2 V       # the chip file limits how many devices conduct at once
      times: [10 s]
      recovery: &recovery {vg: 0.6 V, vd: 0.1 V, duration: 100 s, interval: 2 ms, points_per_decade: 100}
  - idvg: *linear
  - idvg: *saturated
  - stress: {vg: 2 V, vd: 2 V, times: [100 s], recovery: *recovery}
  - idvg: *linear
  - idvg: *saturated
  - stress: {vg: 2 V, vd: 2 V, times: [1000 s], recovery: *recovery}
  - idvg: *linear
  - idvg: *saturated
