# Kuramoto-Sivashinsky as in Bocquet and Farchi (2019), everything observed every 2 steps: the LETKF with 16 members.
# The published half-width of 51 and inflation of 1.02 can lose the truth, so both are a little safer here.
method: letkf
model: kuramoto_sivashinsky
cycling: {cycles: 3000, spin_up: 500, members: 16, seed: 1, initial_error: 0.001}
observations:
  networks:
    everywhere: {placement: grid, errors: {state: 1.0}}
  quality_control: false
localization: {shape: gaspari_cohn, half_width: 38}
perturbations: {inflation: 1.03, rotate: true}
