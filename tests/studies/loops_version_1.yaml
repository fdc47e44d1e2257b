version: 1
model:
  source: plain.py:build
  arguments: {gain: 2}
  time: t
  inputs: u
  outputs: [x, NO]
  units: {t: min, x: K, NO: K}
  scales: {x: 1}
  ranges: {tau: [0.01, null]}
values: {tau: 1}
duration: 8
sample_time: 0.5
horizon: 3
track: {x: {0: 1, 2: 2}}
limits: {quantity: x, upper: 3, penalty: 1e2}
violation_tolerance: 0.01
controllers:
  mpc: &tuning {move_penalty: 1e-3, measured: [upset]}
  "<b>=tree":
    <<: *tuning
    type: mpc
    robust: {scenarios: [{gain: 1.9}, {gain: 2.1}], probabilities: [0.4, 0.6], robust_horizon: 2}
  affine: {type: mpc, measured: upset, robust: {affine: {gain: [1.9, 2.1]}}}
  backed: {type: mpc, measured: upset, robust: {back_off: 1.5}}
  linearized-mpc: {measured: upset}
  pid: {gain: 0.5, integral_time: 0.7, sample_time: 0.25}
  gmc: {gain: 1.5, measured: upset}
  lqr: {measured: upset}
  dual-mode:
    outer: {type: mpc, measured: upset}
    inner: {type: lqr, measured: upset}
    region: {quantity: x, lower: 1.8, upper: 2.2}
  cascade:
    outer: {type: pid, input: x, track: {NO: 2}, gain: 0.3, integral_time: 0.5, bounds: [0, 2.5]}
    inner: {type: gmc, gain: 2, measured: upset}
estimator: {type: ekf, measured: [x], estimate: [upset], initial_std: {upset: 1}, process_noise: {upset: 0.05}}
plant: {values: {tau: 1}}
initial: {x: 0}
disturbances:
  upset: {uniform: [0.2, 0.4]}
  tau: {normal: [1, 0.001], every: 2}
  gain: {0: 2}
noise: {x: {absolute: 0.001}}
sampling: {x: {every: 0.5, delay: 0}}
seed: 4
