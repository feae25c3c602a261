# HIRLAM's study in an idealised global atmosphere: calibrate B, then cycle with three weights. Needs the 'atmosphere' extra.
model: atmosphere
cycling: {cycles: 120, spin_up: 40, members: 12, seed: 1, initial_error: 0.06, forecast_cycles: 8}
observations:
  # The world's conventional network in outline, with about one site in each 600 km grid box that really has one.
  networks:               # x and y are fractions of 0 to 360 E, and of 90 S to 90 N
    radiosonde:           # Eurasia and North Africa
      <<: &sondes
        every: 2
        pressure: [850 hPa, 700 hPa, 500 hPa, 300 hPa, 200 hPa, 100 hPa]
        errors: {u: 1.5, v: 1.5, t: 0.8, q: 4.0e-4}
      count: 100
      x: [0, 0.4]
      y: [0.61, 0.92]
    american radiosonde: {<<: *sondes, count: 45, x: [0.64, 0.83], y: [0.61, 0.92]}
    southern radiosonde: {<<: *sondes, count: 70, y: [0.1, 0.61]}
    pilot: {count: 20, x: [0, 0.4], y: [0.35, 0.7], pressure: [850 hPa, 500 hPa], errors: {u: 2.0, v: 2.0}}
    aircraft: {count: 100, placement: tracks, tracks: 20, y: [0.55, 0.87], pressure: 250 hPa, errors: {u: 2.0, v: 2.0, t: 1.0}}
    station: {count: 220, x: [0, 0.4], y: [0.3, 0.92], errors: {ps: 70}}
    american station: {count: 100, x: [0.68, 0.87], y: [0.25, 0.92], errors: {ps: 70}}
    ship: {count: 150, placement: moving, y: [0.17, 0.87], errors: {ps: 90}}
  quality_control: false
static:                   # only for the run that makes the samples; the study's runs use what it calibrates
  variables:
    u: {sigma: 1.5, length: 700 km}
    v: {sigma: 1.5, length: 700 km}
    t: {sigma: 0.6, length: 700 km}
    q: {sigma: {200 hPa: 2.0e-5, 850 hPa: 3.0e-4}, length: 700 km}
    ps: {sigma: 90, length: 900 km}
hybrid:
  static_weight: 1/11
localization: {length: 1600 km, vertical_length: 0.5}
perturbations:
  method: letkf
  stride: 2
  relaxation: {spread: 0.55}
diagnostics: true
calibration:
  cycles: 60
study:
  runs:                   # each was tuned with seed 101
    3dvar:                # 1/beta_3D = 1, which needs no ensemble
      method: 3dvar
      static.scale: 1.3   # its errors are larger than those of the hybrid that made the samples
      cycling.members: null
      hybrid: null
      localization: null
      perturbations: null
      diagnostics: null
    letkf:
      method: letkf
      static: null
      hybrid: null
      localization.length: 1700 km
      perturbations.relaxation.spread: 0.5
      diagnostics: null
    hirlam-etkf:          # HIRLAM's own perturbations: a global transform, and one inflation factor
      hybrid.static_weight: 1/2
      localization: {length: 1500 km}
      perturbations: {method: etkf, inflation: adaptive, adaptive: {initial: 2}, additive: 0.2}
    hybrid-1-2:
      hybrid.static_weight: 1/2
      static.scale: 0.85
      localization.length: 1900 km
      perturbations.relaxation.spread: 0.5
    hybrid-1-11:
      static.scale: 1.4
      localization.length: 1800 km
      perturbations.relaxation.spread: 0.5
  single_obs:
    wind: {variable: u, lat: 65, lon: -25, pressure: 300 hPa, weights: [1, 1/11]}
    temperature: {variable: t, lat: 40, lon: -30, pressure: 850 hPa, weights: [1, 1/11]}
