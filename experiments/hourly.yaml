# A routine that analyses each hour as it arrives. Run 'python hourly_feed.py 3', then this; then with 8, and this again.
input:
  background: "data/hourly/forecast_{time:%Y%m%d%H}.nc"
method: 3dvar
cycling: {start: 2024-03-05T00:00, interval: 1 h}
observations:
  files: ["data/hourly/synop_{time:%Y%m%d%H}.csv"]
  optional: ["data/hourly/private_{time:%Y%m%d%H}.csv"]
  bias: {by: station, anchors: [synop]}
static: auto
