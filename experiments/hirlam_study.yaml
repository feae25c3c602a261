# HIRLAM's study in an idealised global atmosphere: calibrate B, then cycle with three weights. Needs the 'atmosphere' extra.
model: atmosphere
cycling: {cycles: 144, spin_up: 24, members: 12, seed: 1, initial_error: 0.15, forecast_cycles: 8}
observations:
  networks:               # x and y are fractions of 0 to 360 E, and of 90 S to 90 N
    radiosonde:
      count: 20
      x: [0, 0.8]         # none over the Atlantic
      y: [0.55, 0.95]
      every: 2
      pressure: [850 hPa, 700 hPa, 500 hPa, 300 hPa, 200 hPa, 100 hPa]
      errors: {u: 1.5, v: 1.5, t: 0.8, q: 4.0e-4}
    southern radiosonde:
      count: 6
      y: [0.05, 0.55]
      every: 2
      pressure: [850 hPa, 700 hPa, 500 hPa, 300 hPa, 200 hPa, 100 hPa]
      errors: {u: 1.5, v: 1.5, t: 0.8, q: 4.0e-4}
    pilot: {count: 8, x: [0, 0.8], y: [0.2, 0.9], pressure: [850 hPa, 500 hPa], errors: {u: 2.0, v: 2.0}}
    aircraft: {count: 20, placement: tracks, tracks: 5, y: [0.25, 0.9], pressure: 250 hPa, errors: {u: 2.0, v: 2.0, t: 1.0}}
    station: {count: 30, x: [0, 0.8], y: [0.5, 0.95], errors: {ps: 70}}
    ship: {count: 20, placement: moving, errors: {ps: 90}}
  quality_control: false
static:                   # only for the run that makes the samples; the study's runs use what it calibrates
  variables:
    u: {sigma: 1.5, length: 700 km}
    v: {sigma: 1.5, length: 700 km}
    t: {sigma: 0.6, length: 700 km}
    q: {sigma: {200 hPa: 2.0e-5, 850 hPa: 3.0e-4}, length: 700 km}
    ps: {sigma: 90, length: 900 km}
hybrid:
  static_weight: 1/2
localization:
  length: 3000 km
  winds: vorticity_divergence
perturbations:
  method: etkf
  inflation: adaptive
  additive: 0.2
diagnostics: true
calibration:
  cycles: 64
study:
  runs:
    3dvar:                # 1/beta_3D = 1, which needs no ensemble
      method: 3dvar
      static.scale: 1.8   # tuned: its errors are larger than those of the hybrid that made the samples
      cycling.members: null
      hybrid: null
      localization: null
      perturbations: null
      diagnostics: null
    letkf:                # tuned by benchmarks/tune_baselines.py
      method: letkf
      static: null
      hybrid: null
      localization: {length: 2000 km}
      perturbations: {relaxation: {spread: 0.6}}
      diagnostics: null
    hybrid-1-2: {hybrid.static_weight: 1/2}
    hybrid-1-11: {hybrid.static_weight: 1/11}
  single_obs:
    wind: {variable: u, lat: 65, lon: -25, pressure: 300 hPa, weights: [1, 1/11]}
    temperature: {variable: t, lat: 40, lon: -30, pressure: 850 hPa, weights: [1, 1/11]}
