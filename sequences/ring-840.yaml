name: ring-840
notes: The RTN of 840 ring oscillators, as measured by Yabuuchi et al.
devices: {type: ring}
steps:
  - temperature: 25 °C
  - ring: {vdd: 0.65 V, gate: 2.2 ms, gates: 9024}
