# Time-dependent defect spectroscopy: the same stress and recovery, many times over. `labrtn stats` then
# gives each defect's step height and time constants. A capture time constant can be found if it lies
# between the shortest and the longest stress. 50 emissions give an emission time constant to about 30%.
name: tdds
notes: The single defects of a few small pMOS.
devices: {type: pmos, geometry: 80x60, first: 4}
steps:
  - temperature: 25 °C
  - idvg: {start: 0 V, stop: -1.2 V, points: 61, vd: -0.1 V}    # converts currents to threshold shifts
  - stress:
      vg: -2.5 V
      times: [0.1 s, 1 s, 10 s, 100 s]
      repeat: 50
      recovery: {vg: -0.6 V, vd: -0.1 V, duration: 50 s, interval: 10 ms}
  - idvg: {start: 0 V, stop: -1.2 V, points: 61, vd: -0.1 V}
