# Lorenz-96, everything observed every 0.6, over which it is far from linear: the iterative smoother with 25 members.
# It loses the truth for some tens of cycles now and then, so its mean error needs a long run.
method: ienks
model: {name: lorenz96, parameters: {steps: 12}}
cycling: {cycles: 5000, spin_up: 50, members: 25, seed: 1, initial_error: 0.01}
observations:
  networks:
    everywhere: {placement: grid, errors: {state: 1.0}}
  quality_control: false
solver: {outer_loops: 10}
perturbations: {inflation: 1.2, rotate: true}
