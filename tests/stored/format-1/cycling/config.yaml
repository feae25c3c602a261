# The configuration of this run, with its defaults. Written by hybridvar.
method: hybrid
output: null
input: null
model:
  name: lorenz96
  folder: null
  parameters:
    size: 12
  truth: {}
cycling:
  cycles: 3
  members: 4
  seed: 1
  spin_up: 0
  initial_error: 0.3
  background: null
  forecast_cycles: 1
observations:
  files: null
  networks:
    all:
      errors:
        state: 1.0
      placement: grid
      count: null
      stride: 1
      tracks: 1
      x:
      - 0.0
      - 1.0
      y:
      - 0.0
      - 1.0
      pressure: null
      every: 1
      first: 1
      last: null
  errors: {}
  error_factors: {}
  quality_control:
    background: true
    threshold: 5.0
    duplicates: true
  withhold: null
  window: null
static:
  variables:
    state:
      sigma: 0.5
      length: 1
  vertical_length: 0.3
  balance: none
  file: null
  scale: 1.0
hybrid:
  static_weight: 1/2
  ensemble_weight: null
  ensemble_scale: 1.0
  normalization: K-1
localization:
  length: 2
  half_width: null
  support: null
  shape: gaussian
  vertical_length: null
  winds: components
  zero_mean: false
solver:
  method: lbfgs
  tolerance: 0.001
  max_iterations: 500
perturbations:
  method: null
  transform: symmetric
  rotate: false
  non_leading: null
  relaxation: null
  inflation: adaptive
  adaptive:
    initial: 1.0
    minimum: 1.0
    maximum: 20.0
    step: 1.2
    rate: 0.2
    smoothing: 0.5
  additive: null
  host: null
bounds: {}
diagnostics: false
calibration: null
study: null
