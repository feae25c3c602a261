# Lorenz-96, everything observed at every step: 3D-Var.
method: 3dvar
model: lorenz96
cycling: {cycles: 10000, spin_up: 400, seed: 1, initial_error: 0.01}
observations:
  networks:
    everywhere: {placement: grid, errors: {state: 1.0}}
  quality_control: false
static:
  variables:
    state: {sigma: 0.47, length: 0.5}
