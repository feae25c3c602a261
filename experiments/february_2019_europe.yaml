# Europe's reports of February 2019, in the model regional within february_2019. Needs the states of that run:
#   hybridvar run february_2019.yaml --set "cycling.keep=[analysis, background, members]" --output runs/host
model: speedy:europe
host:
  file: runs/host/trajectory.nc
  boundaries: file        # from the host's analysis to its next background, so no later report enters
cycling:
  start: 2019-02-16T18
  cycles: 15              # to 12 UTC on the 20th
  spin_up: 8              # the 17th and 18th, on which the settings were chosen
  members: 20
  seed: 1
  background: mean
  initialisation: iau
observations:
  files: ["data/february_2019/vobs{time:%Y%m%d%H}"]
  exclude: {variable: [geopotential_height, air_pressure_at_mean_sea_level]}
  withhold: 0.2
  thinning: {length: 160 km, method: average}
  errors: {u: 2.5, v: 2.5, t: 1.1, ps: 100}
static:
  variables:
    u: {sigma: 2.5, length: 300 km}
    v: {sigma: 2.5, length: 300 km}
    t: {sigma: 1.0, length: 300 km}
    q: {sigma: {200 hPa: 2.0e-5, 850 hPa: 5.0e-4}, length: 300 km}
    ps: {sigma: 100, length: 500 km}
hybrid:
  static_weight: 1/5
localization: {length: 700 km, vertical_length: 0.35}
perturbations:
  method: letkf
  stride: 2
  relaxation: {perturbations: 0.5}
  additive: 0.3
  host: {width: 1000 km}
solver:
  tolerance: 0.01
