# The weight and localisation of lorenz96_hirlam, from the innovations alone: hybridvar tune.
model: lorenz96
cycling: {cycles: 1100, spin_up: 100, members: 5, seed: 101, initial_error: 0.01}
observations:
  networks:
    everywhere: {placement: grid, errors: {state: 1.0}}
  quality_control: false
static:
  variables:
    state: {sigma: 0.4, length: 0.5}
hybrid: {static_weight: 1/2}
localization: {length: 5}
perturbations: {method: etkf, inflation: 1.2, additive: 0.1}
tuning:
  method: likelihood
  parameters: [hybrid.static_weight, localization.length]
# Or by brute force, against the truth:
#  method: sweep
#  parameters:
#    hybrid.static_weight: [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1]
#    localization.length: [1.5, 2.5, 4, 6, 10]
