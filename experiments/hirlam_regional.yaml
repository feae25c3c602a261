# HIRLAM's study in a limited area over the North Atlantic and Europe, within a global ensemble. Needs the 'atmosphere' extra.
model:
  name: regional
  truth: {refinement: 2}  # the truth has a grid of 100 km, and the forecasts one of 200 km
cycling:
  cycles: 32
  spin_up: 8
  members: 12
  seed: 1
  initial_error: 0.12
  forecast_cycles: 8
  background: mean
  initialisation: iau     # of the area and of its host, in all runs alike
observations:
  networks:               # x and y are fractions of the area, whose eastern two fifths are Europe and North Africa
    radiosonde:
      <<: &sondes
        every: 2
        pressure: [850 hPa, 700 hPa, 500 hPa, 300 hPa, 200 hPa, 100 hPa]
        errors: {u: 1.5, v: 1.5, t: 0.8, q: 4.0e-4}
      count: 60
      x: [0.58, 1]
      y: [0.25, 0.8]
    western radiosonde: {<<: *sondes, count: 15, x: [0, 0.5], y: [0.6, 0.9]}    # Canada, Greenland and Iceland
    pilot: {count: 12, x: [0.58, 1], y: [0.1, 0.6], pressure: [850 hPa, 500 hPa], errors: {u: 2.0, v: 2.0}}
    aircraft: {count: 100, placement: tracks, tracks: 12, y: [0.3, 0.65], pressure: 250 hPa, errors: {u: 2.0, v: 2.0, t: 1.0}}
    station: {count: 180, x: [0.58, 1], y: [0.1, 0.8], errors: {ps: 70}}
    western station: {count: 30, x: [0, 0.5], y: [0.6, 0.9], errors: {ps: 70}}
    ship: {count: 50, placement: moving, x: [0, 0.58], y: [0, 0.65], errors: {ps: 90}}
    morning amsua: &amsua
      placement: orbit
      count: 1000         # on the whole globe, of which about a tenth fall in the area
      columns: {instrument: amsua, channel: 5, skin_temperature: 285, emissivity: 0.6}
      errors: {brightness_temperature: 0.3}                # the higher channels see above the top of 8 levels
    afternoon amsua: {<<: *amsua, orbit: {longitude: 90}}
  quality_control: false
static:                   # only for the run that makes the samples; the study's runs use what it calibrates
  variables:
    u: {sigma: 1.5, length: 400 km}
    v: {sigma: 1.5, length: 400 km}
    t: {sigma: 0.7, length: 400 km}
    q: {sigma: {200 hPa: 2.0e-5, 850 hPa: 3.0e-4}, length: 400 km}
    ps: {sigma: 90, length: 700 km}
hybrid:
  static_weight: 1/11
localization: {length: 800 km, vertical_length: 0.5}
perturbations:
  method: letkf
  stride: 2
  relaxation: {spread: 0.7}
  host: &host {width: 800 km, above: 100 hPa}
solver: {method: cg, outer_loops: 1, tolerance: 0.01, precision: single}
diagnostics: true
calibration:
  cycles: 32
study:
  runs:                   # all but hirlam-etkf were tuned with seed 101
    3dvar:
      method: 3dvar
      static.scale: 1.35
      cycling.members: null
      cycling.background: null
      hybrid: null
      localization: null
      perturbations: null
      diagnostics: null
    letkf:
      method: letkf
      static: null
      hybrid: null
      solver: null
      localization.length: 400 km
      perturbations.relaxation.spread: 0.95
      perturbations.inflation: 1.03
      diagnostics: null
    hirlam-etkf:          # HIRLAM's own perturbations: a global transform, and one inflation factor
      hybrid.static_weight: 1/2
      static.scale: 1.5
      solver.tolerance: 0.03
      perturbations: {method: etkf, inflation: adaptive, adaptive: {initial: 2}, additive: 0.2, host: *host}
    hybrid-1-2:
      hybrid.static_weight: 1/2
      static.scale: 1.5
      solver.tolerance: 0.03
      perturbations.relaxation.spread: 0.95
    hybrid-1-11:
      static.scale: 2.5
      solver.tolerance: 0.03
      localization.length: 550 km
      perturbations.relaxation.spread: 0.95
      perturbations.inflation: 1.03
  single_obs:
    wind: {variable: u, lat: 65, lon: -25, pressure: 300 hPa, weights: [1, 1/11]}
    temperature: {variable: t, lat: 40, lon: -30, pressure: 850 hPa, weights: [1, 1/11]}
