# Lorenz-96, everything observed at every step: the global ETKF with 24 members.
method: etkf
model: lorenz96
cycling: {cycles: 10000, spin_up: 400, members: 24, seed: 1, initial_error: 0.01}
observations:
  networks:
    everywhere: {placement: grid, errors: {state: 1.0}}
  quality_control: false
perturbations: {inflation: 1.02}
