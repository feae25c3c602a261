# The ETKF, breeding and singular vectors as the source of the hybrid's members, with their spectra side by side.
model: shallow_water
cycling: {cycles: 60, spin_up: 20, members: 12, seed: 1, initial_error: 0.1}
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
diagnostics: true
study:                    # the amplitudes and weights are not tuned, so compare the spectra and not the scores
  runs:
    etkf: {perturbations: {method: etkf, inflation: adaptive}}
    breeding: {perturbations: {method: breeding, amplitude: 0.5}}
    singular_vectors: {perturbations: {method: singular_vectors, amplitude: 0.5}}
