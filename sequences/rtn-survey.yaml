name: rtn-survey
notes: Finds the devices with RTN, and records each for as long as its traps need.
devices: {type: pmos, geometry: 80x60, first: 196}
steps:
  - temperature: 25 °C
  - idvg: {start: 0 V, stop: -1.2 V, points: 61, vd: -0.1 V}
  - survey:
      vg: -0.9 V
      vd: -0.1 V
      screen: {duration: 30 s, interval: 2 ms}
      precision: 0.2        # each time constant within 20%, at 95% confidence
      budget: 30 min        # the longest recording for one device
      fixed: {duration: 200 s, interval: 2 ms}    # the record to take if the analysis fails
