# Nine ERA5 members on the sphere, with observations drawn from the tenth. Run prepare_era5.py first.
input:
  ensemble: data/era5/members.grib
  time: 2017-01-01T12:00
observations:
  files: [data/era5/soundings.csv]
static:
  variables:
    t: {sigma: {850 hPa: 0.4, 500 hPa: 0.25}, length: 250 km}
    z: {sigma: 14, length: 350 km}
calibration:              # for `hybridvar calibrate`: the file's three other times
  times: [2017-01-01T00:00, 2017-01-02T00:00, 2017-01-02T12:00]
localization:
  length: 600 km
