# Kuramoto-Sivashinsky as in Bocquet and Farchi (2019), everything observed every 2 steps: the ETKF with 20 members.
method: etkf
model: kuramoto_sivashinsky
cycling: {cycles: 6000, spin_up: 1000, members: 20, seed: 1, initial_error: 0.001}
observations:
  networks:
    everywhere: {placement: grid, errors: {state: 1.0}}
  quality_control: false
perturbations: {inflation: 1.05, rotate: true}  # the published 1.03 loses the truth in about a quarter of such runs
