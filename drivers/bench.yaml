# A bench. Edit the addresses and the wiring, then run: labrtn doctor --bench drivers/bench.yaml
chip: chip-3136.yaml      # relative to this file
chip_id: die-01           # change it for each die: a run cannot be resumed on another die

analyzer:                 # Keysight B1500A
  address: GPIB0::17::INSTR
  roles:                  # SMU1 is the SMU in the lowest slot; you can also write "slot 4"
    stress_gate: SMU1
    stress_drain: SMU2
    measure_gate: SMU3
    measure_drain: SMU4
  max_voltage: 3.3 V      # the chip file has limits too, and the lower limit applies
  max_current: 20 mA

supply:                   # Keysight E3631A, which powers the chip
  address: GPIB0::5::INSTR
  outputs: {io: P25V, core: P6V}

forcer:                   # the temperature forcer; leave this section out if there is none
  address: GPIB0::9::INSTR
  dialect: t2500          # t2500, t2420 or thermostream: confirm it in the unit's manual
  sensor: air             # regulate on the air, or on a thermocouple of type k or t
  air_limits_c: [-40 °C, 170 °C]
  window_c: 1 °C
  soak: 2 min

daq:
  port: Dev1/port0

timing:                   # the time allowed for each operation; labrtn doctor --outputs measures these
  line_write: 1.5 ms
  command: 5 ms
  transfer: 400 kB/s
  check: 0.8 s
  trigger_latency: 10 ms
  data_delay: 0 s

# notify:                 # messages when a run ends or the bench is in trouble; try: labrtn doctor --notify
#   variables: [LABRTN_NOTIFY]    # environment variables, each with an Apprise URL
