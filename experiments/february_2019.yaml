# Real weather: SPEEDY cycled on the world's reports of February 2019. Run prepare_february_2019.py first.
model:
  name: speedy:build
  parameters: {parts: 6}  # so that the increment can be added hour by hour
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
  initialisation: iau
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
