# The shallow-water jets in a limited area, inside a host ensemble: HIRLAM's hybrid with 12 members.
model: limited_area
cycling: {cycles: 440, spin_up: 40, members: 12, seed: 1, initial_error: 0.1, forecast_cycles: 8}
observations:
  networks:               # land is the eastern half of the domain
    radiosonde: {count: 25, x: [0.5, 1], every: 2, errors: {u: 2.0, v: 2.0, h: 8.0}}
    pilot: {count: 12, x: [0.5, 1], errors: {u: 2.5, v: 2.5}}
    station: {count: 32, x: [0.5, 1], errors: {h: 8.0}}
    aircraft: {count: 25, placement: tracks, tracks: 5, errors: {u: 2.5, v: 2.5}}
    ship: {count: 12, placement: moving, x: [0, 0.5], errors: {h: 10.0}}
  quality_control: false
static:                   # tuned for 3D-Var by benchmarks/tune_static.py
  balance: geostrophic
  variables:
    h: {sigma: 7.83, length: 511 km}
    u: {sigma: 1.7, length: 300 km}
    v: {sigma: 1.7, length: 300 km}
hybrid:
  static_weight: 1/25
localization:
  length: 1400 km
  winds: vorticity_divergence
perturbations:
  method: etkf
  inflation: adaptive
  host: {width: 600 km}
