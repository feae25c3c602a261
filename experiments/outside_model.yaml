# Cycling with a forecast model that is a program of its own. Run 'python drift.py prepare' first.
input:
  ensemble: data/drift/ensemble.nc
forecast:
  command: ["{python}", drift.py, forecast, "{input}", "{output}", "{hours}"]
  interval: 6 h
  time_limit: 5 min
cycling: {cycles: 6, spin_up: 2}
observations:
  files: ["data/drift/stations_{time:%Y%m%d%H}.csv"]
static:
  variables:
    t2m: {sigma: 0.8, length: 400 km}
localization: {length: 900 km}
perturbations: {inflation: 1.05}
