# A probe station with a Keysight B1530A (WGFMU).
# Edit it, then run: labrtn doctor --bench drivers/probe-wgfmu.yaml
chip_id: wafer-01         # change it for each die or wafer: labrtn records under it which devices were stressed

analyzer:
  model: b1530a
  address: GPIB0::17::INSTR           # the address of the B1500A that holds the unit
  library: wgfmu.dll                  # your own copy of Keysight's library: its name, or its full path
  roles: {gate: 101, drain: 102}      # 100 x slot + channel. Wire the source and the bulk to ground
  max_voltage: 3 V        # `fixture` has limits too, and the lower limit applies
  max_current: 10 mA      # THE UNIT HAS NO COMPLIANCE: a larger current is noticed, but not prevented

fixture:
  devices:                # with more than one, the run asks you to move the probes
    - {name: T1, type: pmos, width: 80 nm, length: 60 nm}
  limits:                 # no step may exceed these magnitudes
    gate: 3 V
    drain: 2 V
    current: 5 mA
  probe: {vg: 0.6 V, vd: 0.1 V}   # a harmless bias, to check the contact
