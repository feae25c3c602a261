# A covariance learned from 26 dates of a real ensemble at 832 stations, with no number given. Run prepare_uwme.py first.
# `hybridvar tune` fits it. Its tuned.yaml then analyses any date, as with --set input.time=2004-02-20.
input:
  ensemble: data/uwme/season.nc
  time: 2004-02-28
observations:
  files: [data/uwme/season.csv]
  window: 3 h
static: auto
localization: auto
tuning:
  times: [
    2004-01-01, 2004-01-02, 2004-01-03, 2004-01-04, 2004-01-05, 2004-01-06, 2004-01-08, 2004-01-09, 2004-01-10,
    2004-01-11, 2004-01-12, 2004-01-13, 2004-01-14, 2004-01-15, 2004-01-16, 2004-01-17, 2004-01-18, 2004-01-19,
    2004-01-20, 2004-01-21, 2004-01-22, 2004-01-23, 2004-01-24, 2004-01-25, 2004-01-26, 2004-01-27,
  ]
