# shallow_water with HIRLAM's form of the hybrid: 12 members of the global ETKF, and the control as its background.
model: shallow_water
cycling: {cycles: 440, spin_up: 40, members: 12, seed: 1, initial_error: 0.1, forecast_cycles: 8}
observations:
  networks:               # land is the eastern half of the domain
    radiosonde: {count: 40, x: [0.5, 1], every: 2, errors: {u: 2.0, v: 2.0, h: 8.0}}
    pilot: {count: 20, x: [0.5, 1], errors: {u: 2.5, v: 2.5}}
    station: {count: 50, x: [0.5, 1], errors: {h: 8.0}}
    aircraft: {count: 48, placement: tracks, tracks: 8, errors: {u: 2.5, v: 2.5}}
    ship: {count: 24, placement: moving, x: [0, 0.5], errors: {h: 10.0}}
  quality_control: false
static:                   # tuned for 3D-Var by benchmarks/tune_static.py
  balance: geostrophic
  variables:
    h: {sigma: 9, length: 588 km}
    u: {sigma: 2.17, length: 214 km}
    v: {sigma: 2.17, length: 214 km}
hybrid:
  static_weight: 1/11
localization:
  length: 1700 km
  winds: vorticity_divergence
perturbations:
  method: etkf
  inflation: adaptive
  additive: 0.05
