# Kuramoto-Sivashinsky as in Bocquet and Farchi (2019), everything observed every 2 steps: the LETKF with 16 members.
method: letkf
model: kuramoto_sivashinsky
cycling: {cycles: 3000, spin_up: 500, members: 16, seed: 1, initial_error: 0.001}
observations:
  networks:
    everywhere: {placement: grid, errors: {state: 1.0}}
  quality_control: false
localization: {shape: gaspari_cohn, half_width: 51}
perturbations: {inflation: 1.02, rotate: true}
