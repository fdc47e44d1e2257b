# Fits the kinetics, and then tries three controllers on the fitted model. Numbers are in the model's units.
version: 1
model: reactor.py:Reactor
values: {T_in: 340}                 # inputs, disturbances and parameters that differ from the model's

data:
  files: [plant_synthetic.csv]      # without data there is no fit
  tags:                             # what each column is; a noise is a standard deviation in the column's unit
    TIC-101: T_coolant [degC]
    TI-102: {name: T, unit: degC, noise: 0.1}
    AI-103: {name: A, noise: 0.01}
    AI-104: {name: B, noise: 0.01}
fit:
  estimate: [k1, k2, E]

duration: 60
sample_time: 1                      # these four hold for each controller that does not have its own
horizon: 10
track: {B: {0: 0.95, 10: 1.08}}     # a set point, or {time: set point}
limits: [{quantity: T, upper: 358, penalty: 1}]
violation_tolerance: 0.1

controllers:
  mpc: {move_penalty: 1.0e-4, max_move: 5}
  robust:
    type: mpc
    move_penalty: 1.0e-4
    max_move: 5
    robust: {product: {T_in: [335, 340, 345]}}
  pid: {gain: 40, integral_time: 8}

estimator:                          # without one, the controllers read the plant's states
  type: ekf
  process_noise: {A: 0.01, B: 0.003, T: 0.5}

plant: {values: {transfer: 0.48}}   # where the simulated plant is not the model
disturbances:
  T_in: {uniform: [335, 345], every: 3}
  A_in: {40: 2.05}
noise: {T: 0.05, T_jacket: 0.05, B: 0.005}
sampling: {B: {every: 3, delay: 2}}
seed: 0
