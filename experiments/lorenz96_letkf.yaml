# Lorenz-96, everything observed at every step: the LETKF with 7 members.
method: letkf
model: lorenz96
cycling: {cycles: 10000, spin_up: 400, members: 7, seed: 1, initial_error: 0.01}
observations:
  networks:
    everywhere: {placement: grid, errors: {state: 1.0}}
  quality_control: false
localization: {shape: gaspari_cohn, half_width: 7.28}
perturbations: {inflation: 1.04, rotate: true}
