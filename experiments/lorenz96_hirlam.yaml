# Lorenz-96, everything observed at every step: HIRLAM's form of the hybrid, with 5 members of the global ETKF.
method: hybrid
model: lorenz96
cycling: {cycles: 10000, spin_up: 400, members: 5, seed: 1, initial_error: 0.01}
observations:
  networks:
    everywhere: {placement: grid, errors: {state: 1.0}}
  quality_control: false
static:
  variables:
    state: {sigma: 0.4, length: 0.5}
hybrid: {static_weight: 0.4}
localization: {length: 5}
perturbations: {method: etkf, inflation: 1.2, additive: 0.1}
