# A bench for a chip of ring oscillators. It needs no analyzer, but a DAQ with hardware timing.
chip: chip-rings-840.yaml
chip_id: rings-01

supply:
  address: GPIB0::5::INSTR
  outputs: {io: P25V, core: P6V}

forcer:
  address: GPIB0::9::INSTR
  dialect: t2500
  air_limits_c: [-40 °C, 170 °C]

daq:
  port: Dev1/port1              # the control lines
  counting:
    model: USB-6363
    gate_counter: Dev1/ctr1     # makes the gate pulses
    input: Dev1/port0           # reads the chip's counter. For a chip with a divider, use Dev1/ctr0
    terminal: /Dev1/PFI13       # the output of the gate pulses. With a divider, the input of the ring
