# Lorenz-96, whose forcing of 8 is estimated with the state from a first guess of 6: the LETKF with 10 members.
method: letkf
model:
  name: lorenz96
  parameters: {forcing: 8}  # of the truth
  estimate: {forcing: {mean: 6, sigma: 1}}
cycling: {cycles: 300, spin_up: 100, members: 10, seed: 1, initial_error: 0.1}
observations:
  networks:
    everywhere: {placement: grid, errors: {state: 1.0}}
  quality_control: false
localization: {length: 5}
perturbations: {inflation: 1.03, rotate: true}
