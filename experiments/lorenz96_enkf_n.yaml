# Lorenz-96, everything observed at every step: the finite-size filter with 24 members.
method: enkf_n
model: lorenz96
cycling: {cycles: 3000, spin_up: 400, members: 24, seed: 1, initial_error: 0.01}
observations:
  networks:
    everywhere: {placement: grid, errors: {state: 1.0}}
  quality_control: false
perturbations: {rotate: true}
