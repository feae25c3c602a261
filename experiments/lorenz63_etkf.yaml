# Lorenz-63 as in Sakov et al. (2012), everything observed every 0.25 with R = 2 I: the ETKF with 10 members.
method: etkf
model: lorenz63
cycling: {cycles: 10000, spin_up: 100, members: 10, seed: 1, initial_error: 0.1}
observations:
  networks:
    everywhere: {placement: grid, errors: {state: 1.41421356}}
  quality_control: false
perturbations: {inflation: 1.02, rotate: true}
