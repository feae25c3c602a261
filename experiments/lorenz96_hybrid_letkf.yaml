# The same as lorenz96_hybrid, under a name that scripts may use.
method: hybrid
model: lorenz96
cycling: {cycles: 10000, spin_up: 400, members: 5, seed: 1, initial_error: 0.01, background: mean}
observations:
  networks:
    everywhere: {placement: grid, errors: {state: 1.0}}
  quality_control: false
static:
  variables:
    state: {sigma: 0.3, length: 0.5}
hybrid: {static_weight: 0.2}
localization: {length: 3}
perturbations: {method: letkf, inflation: 1.06}
