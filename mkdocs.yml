site_name: hybridvar
theme: {name: readthedocs, highlightjs: false}
use_directory_urls: false
strict: true
hooks: [docs/hooks.py]
exclude_docs: "*.py"
validation: {anchors: warn, omitted_files: warn, unrecognized_links: warn}
nav:
  - index.md
  - Tutorial: [tutorial.md]
  - How to:
      - files.md
      - observations.md
      - grids.md
      - surface.md
      - ocean.md
      - satellites.md
      - gnss.md
      - radar.md
      - tuning.md
      - scales.md
      - doubts.md
      - quality.md
      - calibration.md
      - cycling.md
      - laboratory.md
      - regional.md
      - real-weather.md
      - limited-area.md
      - blocks.md
      - extending.md
      - other-systems.md
  - Reference: [interface.md, configuration.md, combinations.md, quantities.md, python.md, glossary.md]
  - Explanation: [method.md, results.md, performance.md, architecture.md, developing.md]
