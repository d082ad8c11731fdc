# RTN on a probe station. Voltages are as applied, so a pMOS takes negative ones.
name: probe-rtn
notes: RTN records at three gate voltages.
steps:                    # with no `devices`, a probe station takes all of its devices in turn
  - idvg: {start: 0 V, stop: -1.2 V, points: 61, vd: -0.1 V}    # converts currents to threshold shifts
  - rtn: &record {vg: -0.7 V, vd: -0.1 V, duration: 200 s, interval: 5 ms}
  - rtn: {<<: *record, vg: -0.9 V}
  - rtn: {<<: *record, vg: -1.1 V}
