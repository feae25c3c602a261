# Every method on one Lorenz-96 experiment, observed every 0.2, in one table. benchmarks/methods.py tuned each.
model: {name: lorenz96, parameters: {steps: 8}}
cycling: {cycles: 1050, spin_up: 50, slots: 2, seed: 3, initial_error: 0.1}
observations:
  networks:
    everywhere: {placement: grid, when: all, errors: {state: 1.0}}
  quality_control: false
static:
  variables:
    state: {sigma: 0.45, length: 0.45}
study:
  runs:
    4dvar: {method: 4dvar, static.variables.state.length: 0.3}
    weak_4dvar: {method: weak_4dvar, model_error.scale: 0.03}
    hybrid_4dvar:
      method: hybrid_4dvar
      cycling.members: 10
      hybrid.static_weight: 0.15
      localization.length: 6.5
      perturbations.inflation: 1.05
    4denvar:
      method: 4denvar
      cycling.members: 10
      cycling.analysis_slot: 1
      cycling.background: mean
      hybrid.static_weight: 0.02
      localization: {length: 7, filter_length: 4}
      perturbations: {inflation: 1.3, rotate: true}
    fgat: {method: fgat, static.scale: 9}
    # The three-dimensional methods do better without the reports of the other time.
    hybrid:
      method: hybrid
      cycling.members: 10
      observations.networks.everywhere.when: end
      static.scale: 3
      hybrid.static_weight: 0.15
      localization.length: 4
      perturbations.inflation: 1.3
    3dvar: {method: 3dvar, static.scale: 4, observations.networks.everywhere.when: end}
    oi: {method: oi, static: {climatology: true, scale: 0.5}, observations.networks.everywhere.when: end}
    letkf:
      method: letkf
      static: null
      cycling.members: 10
      cycling.analysis_slot: 1
      localization.length: 3
      perturbations: {inflation: 1.22, rotate: true}
    etkf:
      method: etkf
      static: null
      cycling.members: 40
      cycling.analysis_slot: 0
      perturbations: {inflation: 1.15, rotate: true}
    enkf:
      method: enkf
      static: null
      cycling.members: 40
      cycling.analysis_slot: 0
      localization.length: 12
      perturbations.inflation: 1.1
    pf: {method: pf, cycling.members: 1000, cycling.analysis_slot: 1, perturbations.additive: 4}
    ekf: {method: ekf, model_error.scale: 0.4}
    rts: {method: rts, model_error.scale: 0.4}
    rrkf: {method: rrkf, kalman.rank: 25, model_error.scale: 0.55}
