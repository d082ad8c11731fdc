# NBTI from microseconds on, with a B1530A. Voltages are as applied, so a pMOS takes negative ones.
name: fast-nbti
notes: Stress for longer and longer, each time with a recovery in log time from 1 us to 100 s.
steps:                    # with no `devices`, a probe station takes all of its devices in turn
  - idvg: {start: 0 V, stop: -1.2 V, points: 61, vd: -0.1 V}    # converts currents to threshold shifts
  - stress:
      vg: -2.5 V
      times: [1 ms, 100 ms, 10 s, 1000 s]
      recovery: {vg: -0.6 V, vd: -0.1 V, duration: 100 s, interval: 1 us, points_per_decade: 100}
      # frequency: 1 MHz  # for AC stress: a square wave between vg and 0 V
      # duty: 0.5         # the recovery begins as the last pulse ends, unless `phase` says otherwise
