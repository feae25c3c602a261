# Lorenz-96, everything observed every 0.2: hybrid 4DEnVar with 10 members over windows of two intervals.
method: 4denvar
model: {name: lorenz96, parameters: {steps: 8}}
cycling: {cycles: 1250, spin_up: 50, slots: 2, analysis_slot: 1, members: 10, seed: 1, initial_error: 0.1, background: mean}
observations:
  networks:
    everywhere: {placement: grid, when: all, errors: {state: 1.0}}
  quality_control: false
static:
  variables:
    state: {sigma: 0.45, length: 0.45}
hybrid: {static_weight: 0.02}
localization: {length: 7, filter_length: 4}
perturbations: {method: letkf, inflation: 1.3, rotate: true}
