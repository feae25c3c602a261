# Every method on one Lorenz-96 experiment, observed every 0.2, in one table. benchmarks/methods.py tuned each.
model: {name: lorenz96, parameters: {steps: 8}}
cycling: {cycles: 1050, spin_up: 50, slots: 2, seed: 1, initial_error: 0.1}
observations:
  networks:
    everywhere: {placement: grid, when: all, errors: {state: 1.0}}
  quality_control: false
static:
  variables:
    state: {sigma: 0.45, length: 0.45}
study:
  runs:
    4dvar: {method: 4dvar}
    weak_4dvar: {method: weak_4dvar, model_error.scale: 0.1}
    hybrid_4dvar: {method: hybrid_4dvar, cycling.members: 10, hybrid.static_weight: 0.15, localization.length: 4, perturbations.inflation: 1.15}
    4denvar: {method: 4denvar, cycling.members: 10, hybrid.static_weight: 0.15, localization.length: 4, perturbations.inflation: 1.15}
    hybrid: {method: hybrid, cycling.members: 10, localization.length: 4, observations.networks.everywhere.when: end}
    fgat: {method: fgat}
    3dvar: {method: 3dvar}
    oi: {method: oi, static: {climatology: true}, observations.networks.everywhere.when: end}
    letkf: {method: letkf, cycling.members: 10, localization.length: 4, static: null}
    etkf: {method: etkf, cycling.members: 40, static: null}
    enkf: {method: enkf, cycling.members: 40, localization.length: 4, static: null}
    pf: {method: pf, cycling.members: 1000}
    ekf: {method: ekf}
    rrkf: {method: rrkf, kalman.rank: 25}
