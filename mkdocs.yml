site_name: hybridvar
theme: {name: readthedocs, highlightjs: false}
use_directory_urls: false
strict: true
hooks: [docs/hooks.py]
extra_css: [site.css]
exclude_docs: "*.py"
validation: {anchors: warn, omitted_files: warn, unrecognized_links: warn}
nav:
  - Overview: index.md
  - Five jobs: [job-surface.md, job-regional.md, job-ocean.md, job-twin.md, job-hybrid.md]
  - How to analyse files: [files.md, observations.md, grids.md, streaming.md]
  - How to use each kind of report: [surface.md, ocean.md, satellites.md, gnss.md, radar.md]
  - How to judge and improve: [doubts.md, quality.md, tuning.md, calibration.md]
  - How to cycle: [cycling.md, laboratory.md, real-weather.md, limited-area.md]
  - How to go further: [extending.md, blocks.md, scales.md]
  - Reference: [interface.md, configuration.md, python.md, quantities.md, combinations.md, regional.md, other-systems.md, glossary.md]
  - Explanation: [method.md, results.md, performance.md, architecture.md, developing.md]
