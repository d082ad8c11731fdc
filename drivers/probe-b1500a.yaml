# A probe station with a Keysight B1500A. Edit it, then run: labrtn doctor --bench drivers/probe-b1500a.yaml
chip_id: wafer-01         # change it for each die or wafer: labrtn records under it which devices were stressed

analyzer:
  model: b1500a
  address: GPIB0::17::INSTR
  roles:                  # SMU1 is the SMU in the lowest slot; you can also write "slot 4"
    gate: SMU1
    drain: SMU2
    source: SMU3          # if source and bulk go to the ground unit, leave them out here and below
    bulk: SMU4
  max_voltage: 3.3 V      # `fixture` has limits too, and the lower limit applies
  max_current: 20 mA

fixture:
  devices:                # with more than one, the run asks you to move the probes
    - {name: T1, type: pmos, width: 80 nm, length: 60 nm, source: source, bulk: bulk}
    # - {name: T2, type: pmos, width: 80 nm, length: 60 nm, source: source, bulk: bulk}
  limits:                 # no step may exceed these magnitudes
    gate: 3 V
    drain: 2 V
    current: 5 mA         # the compliance: the SMUs limit the current to this
  probe: {vg: 0.6 V, vd: 0.1 V}   # a harmless bias, to check the contact

# forcer: {model: manual} # for recipes with a temperature: the run asks you to set the chuck
# plugins: [my_lab.py]    # your own instruments and steps
