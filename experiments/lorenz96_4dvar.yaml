# Lorenz-96, everything observed every 0.2: 4D-Var over windows of two intervals.
method: 4dvar
model: {name: lorenz96, parameters: {steps: 8}}
cycling: {cycles: 1250, spin_up: 50, slots: 2, seed: 1, initial_error: 0.1}
observations:
  networks:
    everywhere: {placement: grid, when: all, errors: {state: 1.0}}
  quality_control: false
static:
  variables:
    state: {sigma: 0.45, length: 0.3}
