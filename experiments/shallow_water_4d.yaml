# Shallow water with reports spread over each 6 h: the three-dimensional hybrid against the four-dimensional ones.
model: shallow_water
cycling: {cycles: 140, spin_up: 20, slots: 6, members: 12, seed: 1, initial_error: 0.1}
observations:
  networks:               # each site reports at one of the six hours
    radiosonde: {count: 40, x: [0.5, 1], every: 2, errors: {u: 2.0, v: 2.0, h: 8.0}}
    pilot: {count: 20, x: [0.5, 1], errors: {u: 2.5, v: 2.5}}
    station: {count: 50, x: [0.5, 1], errors: {h: 8.0}}
    aircraft: {count: 48, placement: tracks, tracks: 8, errors: {u: 2.5, v: 2.5}}
    ship: {count: 24, placement: moving, x: [0, 0.5], errors: {h: 10.0}}
  quality_control: false
static:
  balance: geostrophic
  variables:
    h: {sigma: 9, length: 588 km}
    u: {sigma: 2.17, length: 214 km}
    v: {sigma: 2.17, length: 214 km}
hybrid:
  static_weight: 0.03
localization:
  length: 1700 km
perturbations:
  method: etkf
  inflation: adaptive
  additive: 0.05
study:                    # the runs were tuned by benchmarks/methods.py or tune_baselines.py
  runs:
    hybrid:               # HIRLAM's form; larger errors make up for the reports' times, which it ignores
      method: hybrid
      hybrid.static_weight: 0.15
      observations.error_factors: {radiosonde: 1.5, pilot: 1.5, station: 1.5, aircraft: 1.5, ship: 1.5}
    hybrid_fgat:
      <<: &local          # the members of the tuned LETKF below, and their mean as the background
        cycling.background: mean
        localization: {length: 1300 km, filter_length: 800 km}
        perturbations: {method: letkf, inflation: adaptive}
      method: hybrid_fgat
      cycling.analysis_slot: 3
    4denvar: {<<: *local, method: 4denvar}
    hybrid_4dvar: {method: hybrid_4dvar, solver.outer_loops: 1}
    letkf: {method: letkf, static: null, hybrid: null, localization.length: 800 km, perturbations: {inflation: adaptive}}
    3dvar: {method: 3dvar, cycling.members: null, hybrid: null, localization: null, perturbations: null}
