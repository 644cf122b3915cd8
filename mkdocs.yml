site_name: mfdlm_jax
site_dir: build/site
theme: readthedocs
extra_css: [site.css]
strict: true
hooks: [docs/pages.py]
exclude_docs: |
  *.py
  *.json
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - Tutorial: tutorial.md
  - Tasks: [data.md, auto.md, forecasts.md, mortality.md, signals.md, results.md, performance.md, blocks.md]
  - The mathematics: [models.md, sampler.md]
  - Reference: [reference.md, api.md, contributing.md]
