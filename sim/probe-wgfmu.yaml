# A simulated probe station. Try: labrtn run fast-nbti --sim-file sim/probe-wgfmu.yaml --out RUN
bench: ../drivers/probe-wgfmu.yaml
noise: {white: 1 uV, flicker: 0.02 mV}    # white holds for an aperture of 5 ms, so it is 0.1 mV in 0.5 us
population:               # emission times spread over the whole of a fast record
  pmos:
    - name: recoverable
      count: 10
      amplitude: 4 mV
      capture: {median: 0.1 s, decades: 1.7}
      emission: {median: 10 ms, decades: 2}
      correlation: 0.4
    - name: slow
      count: 3
      amplitude: 4 mV
      capture: {median: 100 s, decades: 1.5}
      emission: {median: 1e4 s, decades: 2}
