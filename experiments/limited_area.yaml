# The shallow-water jets in a limited area, inside a host ensemble: the hybrid with 12 members of the LETKF.
model: limited_area
cycling: {cycles: 440, spin_up: 40, members: 12, seed: 1, initial_error: 0.1, forecast_cycles: 8, background: mean}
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
  static_weight: 0.1
localization:
  length: 1100 km         # of α
  filter_length: 800 km   # of the LETKF, also with method: letkf
perturbations:            # those of the tuned LETKF
  method: letkf
  relaxation: {spread: 0.4}
  host: {width: 600 km}
