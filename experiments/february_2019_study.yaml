# february_2019 without initialisation, by 3D-Var, the LETKF and two hybrids, on one page. Run prepare_february_2019.py first.
model: speedy:build
input:
  ensemble: data/february_2019/climate.nc   # 40 days of a free run, from which the seed picks the members
cycling:
  start: 2019-02-16T18
  cycles: 15              # to 12 UTC on the 20th
  spin_up: 8              # the 17th and 18th, on which the settings were tuned
  members: 20
  seed: 1
  forecast_cycles: 8
  background: mean
observations:
  files: ["data/february_2019/vobs{time:%Y%m%d%H}"]
  exclude: {variable: [geopotential_height, air_pressure_at_mean_sea_level]}
  withhold: 0.2
  thinning: {length: 250 km, method: average}
  errors: {u: 3, v: 3, t: 1.5, ps: 150}
static:
  file: data/february_2019/calibration
  scale: 1.4
hybrid:
  static_weight: 1/2
localization: {length: 650 km, vertical_length: 0.35}
perturbations:
  method: letkf
  stride: 2
  relaxation: {perturbations: 0.5}
  additive: 0.3
solver:
  tolerance: 0.01
study:
  runs:                   # each was tuned on the 17th and 18th, with seed 101
    3dvar:
      method: 3dvar
      static.scale: 1.15
      cycling.members: null
      hybrid: null
      localization: null
      perturbations: null
    letkf:                # the static covariance serves only for its additive inflation
      method: letkf
      static.scale: 1
      hybrid: null
      localization: {length: 500 km, vertical_length: 0.15}
      perturbations: {relaxation: {perturbations: 0.5}, additive: 0.8}
    hybrid-1-2: {}
    hybrid-1-11:
      hybrid.static_weight: 1/11
      static.scale: 2.6
      localization.length: 550 km
      perturbations.additive: 0.13
