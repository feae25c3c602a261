# From HIRLAM's form of the hybrid to a better one, by a search over six keys: hybridvar tune. Needs the 'search' extra.
model: lorenz96
cycling: {cycles: 600, spin_up: 100, members: 5, seed: 101, initial_error: 0.01}
observations:
  networks:
    everywhere: {placement: grid, errors: {state: 1.0}}
  quality_control: false
static:
  variables:
    state: {sigma: 0.4, length: 0.5}
hybrid: {static_weight: 0.4}
localization: {length: 5, shape: gaspari_cohn}
perturbations: {method: etkf, inflation: 1.2, additive: 0.1}
solver: {method: cg, tolerance: 1.0e-6}   # which truncates no spectrum, so that every length runs the same compiled code
tuning:
  method: search
  points: 40
  parameters:
    perturbations.method: [etkf, letkf]
    cycling.background: [control, mean]
    hybrid.static_weight: {from: 0.02, to: 1, scale: log}
    localization.length: {from: 1.5, to: 7, scale: log}
    perturbations.inflation: {from: 1, to: 1.25}
    perturbations.additive: {from: 0.01, to: 0.5, scale: log}
