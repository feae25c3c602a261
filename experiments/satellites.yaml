# What do satellites add? Four methods cycle an idealised global atmosphere with and without them. Needs the 'atmosphere' extra.
model:
  name: atmosphere
  parameters:
    truncation: 15
    levels: 13            # the fewest whose top is high enough for AMSU-A's channel 7
    damping_hours: 24     # with the default drag and diffusion, errors would take a week to double at T15
    diffusion_hours: 48
cycling:
  cycles: 32
  spin_up: 12
  members: 10
  seed: 101
  initial_error: 0.06
  background: mean
  regions: {south: {y: [0, 0.5]}, north: {y: [0.5, 1]}}
observations:
  networks:               # x and y are fractions of 0 to 360 E, and of 90 S to 90 N
    # The conventional network is that of hirlam_study.
    radiosonde:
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
    morning amsua:
      <<: &amsua
        placement: orbit
        count: 250        # about one footprint in each 800 km box of the swath
        columns: {instrument: amsua, channel: [5, 6, 7], skin_temperature: 285, emissivity: 0.6}
        errors: {brightness_temperature: [0.3, 0.25, 0.25]}
        site_bias: {brightness_temperature: 0.2}
        air_mass_bias: {brightness_temperature: 0.02}
      bias: {brightness_temperature: [-0.6, -0.9, -1.2]}
    afternoon amsua:
      <<: *amsua
      orbit: {longitude: 90}
      bias: {brightness_temperature: [0.5, -0.4, 0.8]}
    occultation:
      placement: moving
      count: 100
      columns:            # impact heights of 6 to 16 km
        impact_parameter: [6377 km, 6379 km, 6381 km, 6383 km, 6385 km, 6387 km]
        radius_of_curvature: 6371 km
        geoid_undulation: 0
      errors: {bending_angle: [5.0e-4, 2.5e-4, 7.0e-5, 6.0e-5, 4.5e-5, 3.0e-5]}    # near the default shares: 5 % falling to 1 %
  bias: {by: channel, predictors: [scan_position, thickness]}
  quality_control: false
method: letkf             # this run makes the samples for the calibration
localization: {length: 2000 km, vertical_length: 0.8}
perturbations:
  stride: 2
  relaxation: {spread: 0.5}
calibration: {cycles: 32}
study:
  runs:                   # each was tuned with seed 101, by benchmarks/satellites.py
    3dvar: &3dvar
      method: 3dvar
      cycling.seeds: &seeds [1, 2, 3]
      static.scale: 1.75
      solver: &solver {method: cg, outer_loops: 1, tolerance: 0.01, precision: single}
      cycling.members: null
      cycling.background: null
      localization: null
      perturbations: null
    letkf: &letkf
      cycling.seeds: *seeds
      static: null
      localization: {length: 1100 km, vertical_length: 1.3}
      perturbations.relaxation.spread: 0.42
    getkf:
      method: getkf
      cycling.seeds: *seeds
      static: null
      localization: {length: 900 km, vertical_length: 1.3}
      perturbations.relaxation.spread: 0.4
    hybrid: &hybrid
      method: hybrid
      cycling.seeds: *seeds
      static.scale: 1.7
      solver: *solver
      hybrid.static_weight: 1/2
      localization: {length: 1700 km, vertical_length: 0.8}
      perturbations.method: letkf
      perturbations.relaxation.spread: 0.5
      impact: adjoint
    3dvar-conventional:
      <<:
        - &conventional
          observations.networks.morning amsua: null
          observations.networks.afternoon amsua: null
          observations.networks.occultation: null
          observations.bias: null
        - *3dvar
      static.scale: 1.85
    hybrid-conventional:
      <<: [*conventional, *hybrid]
      static.scale: 1.9
      hybrid.static_weight: 3/4
      impact: null
