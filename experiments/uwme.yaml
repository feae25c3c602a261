# A real 8-member regional ensemble of 2 m temperature, with 690 stations. Run prepare_uwme.py first.
input:
  ensemble: data/uwme/ensemble.nc
observations:
  files: [data/uwme/stations.csv]
  quality_control: false
static:
  variables:
    t2m: {sigma: 2.0, length: 60 km}
hybrid:
  static_weight: 1/2
  ensemble_scale: 3.0     # the raw spread is far below the forecast error
localization:
  length: 150 km
solver:
  tolerance: 1.0e-5
