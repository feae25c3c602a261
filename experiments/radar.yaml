# An hour of simulated radar, corrected by rain gauges with no number given. Run prepare_radar.py first.
method: 3dvar
input:
  background: data/radar/radar.nc
observations:
  files: [data/radar/gauges.csv]
  withhold: 0.2
static: auto     # it chooses the transform, the shape and the term in proportion to the amount
