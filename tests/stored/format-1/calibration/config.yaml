# The configuration of this run, with its defaults. Written by hybridvar.
method: hybrid
output: null
input:
  ensemble: null
  background: null
  variables: null
  roles: null
  time: null
  periodic: true
  winds: null
  coriolis: null
model: null
cycling: null
observations:
  files: null
  networks: {}
  errors: {}
  error_factors: {}
  quality_control:
    background: false
    threshold: 5.0
    duplicates: false
  withhold: null
  window: null
static:
  variables:
    t:
      sigma:
        300 hPa: 0.6
        850 hPa: 1.4
      length: 1.2
    rh:
      sigma: 0.8
      length: 1.7999999999999998
    sst:
      sigma: 1.1
      length: 1.2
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
  length: 2.0
  half_width: null
  support: null
  shape: gaussian
  vertical_length: null
  winds: components
  zero_mean: false
solver:
  method: lbfgs
  tolerance: 1.0e-06
  max_iterations: 500
perturbations:
  method: etkf
  transform: symmetric
  rotate: false
  non_leading: null
  relaxation: null
  inflation: 1.0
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
