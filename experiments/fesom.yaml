# An ocean on a mesh: simulated profiles in the temperature of FESOM. Run prepare_fesom.py first.
method: 3dvar
input:
  background: data/fesom/temp.fesom.1948.nc
  mesh: data/fesom/fesom.mesh.diag.nc
observations:
  files: [data/fesom/profiles.csv]
  withhold: 0.2
static:
  variables:
    temp: {sigma: {0 m: 0.8, 300 m: 0.3, 1000 m: 0.05}, length: 1000 km}
  vertical_length: 200 m
