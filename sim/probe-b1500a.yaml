# A simulated probe station. Try: labrtn run probe-nbti --sim-file sim/probe-b1500a.yaml --out RUN
bench: ../drivers/probe-b1500a.yaml    # the instruments answer at that file's addresses
population: population-65nm.yaml
