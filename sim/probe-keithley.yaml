# A simulated probe station. Try: labrtn run probe-nbti --sim-file sim/probe-keithley.yaml --out RUN
bench: ../drivers/probe-keithley.yaml    # the instruments answer at that file's addresses
population: population-65nm.yaml
keithley: {model: 2636B, line_frequency: 50 Hz}
