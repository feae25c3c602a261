# Lorenz-63 as in Sakov et al. (2012), everything observed every 0.25 with R = 2 I: the finite-size filter.
method: enkf_n
model: lorenz63
cycling: {cycles: 3000, spin_up: 100, members: 10, seed: 1, initial_error: 0.1}
observations:
  networks:
    everywhere: {placement: grid, errors: {state: 1.41421356}}
  quality_control: false
perturbations: {rotate: true}
