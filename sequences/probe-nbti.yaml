# NBTI on a probe station: measure, stress, measure. Voltages are as applied, so a pMOS takes negative ones.
name: probe-nbti
notes: Stress for longer and longer, with a recovery trace and a sweep after each.
steps:                    # with no `devices`, a probe station takes all of its devices in turn
  - idvg: &sweep {start: 0 V, stop: -1.2 V, points: 61, vd: -0.1 V}    # converts currents to threshold shifts
  - stress:
      vg: -2.5 V
      times: [1 s, 10 s, 100 s, 1000 s]
      recovery: {vg: -0.6 V, vd: -0.1 V, duration: 100 s, interval: 10 ms}
      sweep: *sweep       # after each recovery trace
      # vd: -0.05 V       # these two lines also record the drain current under stress
      # on_the_fly: {interval: 10 ms, points_per_decade: 25}
