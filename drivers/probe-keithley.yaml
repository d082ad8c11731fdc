# A probe station with a Keithley 2600B. Edit it, then run: labrtn doctor --bench drivers/probe-keithley.yaml
chip_id: wafer-01         # change it for each die or wafer: labrtn records under it which devices were stressed

analyzer:
  model: keithley2600
  address: GPIB0::26::INSTR
  roles: {gate: smub, drain: smua}    # wire the source and the bulk to the common LO terminal
  max_voltage: 3.3 V      # `fixture` has limits too, and the lower limit applies
  max_current: 20 mA
  line_frequency: 50 Hz

# For two Keithley 2400s or 2450s instead, through PyMeasure:
# analyzer: {model: pymeasure, driver: keithley.Keithley2400, address: "GPIB0::24::INSTR",
#            role: drain, max_voltage: 3.3 V, max_current: 20 mA}
# instruments:
#   gate-smu: {model: pymeasure, driver: keithley.Keithley2450, address: "GPIB0::18::INSTR",
#              role: gate, max_voltage: 3.3 V, max_current: 20 mA}

fixture:
  devices:                # with more than one, the run asks you to move the probes
    - {name: T1, type: pmos, width: 80 nm, length: 60 nm}
    # - {name: T2, type: pmos, width: 80 nm, length: 60 nm}
  limits:                 # no step may exceed these magnitudes
    gate: 3 V
    drain: 2 V
    current: 5 mA         # the compliance: the SMUs limit the current to this
  probe: {vg: 0.6 V, vd: 0.1 V}   # a harmless bias, to check the contact

# forcer: {model: manual} # for recipes with a temperature: the run asks you to set the chuck
# plugins: [my_lab.py]    # your own instruments and steps
