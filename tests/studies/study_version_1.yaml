version: 1
model: reactor.py:heater
values: {T_in: 350}
data:
  files: log.csv
  dates: day-first
  tags:
    FI-7: flow [L/min]
    AI-2: {name: c, unit: mol/m3, noise: 8}
    TI-1: {name: T, unit: degF, noise: 0.9}
  steady: {duration: 1 h, bands: {c: 0.02}, most: 100}
fit:
  estimate: [{name: k, guess: 5, upper: 100, prior: [10, 20]}]
  robust: true
  starts: 2
  hold_out: 0.2
  profile: true
  next_runs: {number: 2, ranges: {flow: [20, 160]}}
