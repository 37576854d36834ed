site_name: qrlearn
site_description: Quantile residual life with scikit-learn estimators
strict: true
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: readthedocs
  navigation_depth: 3

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start: index.md
  - Choosing an estimator: choosing.md
  - Analyse a study:
      - trial.md
      - fleet.md
      - methods/clusters.md
      - intervals.md
      - gallery.md
      - methods/design.md
  - Describe and compare groups:
      - methods/one-sample.md
      - methods/comparisons.md
      - methods/paths.md
      - methods/mixture.md
  - Estimate effects:
      - methods/formulas.md
      - methods/log-linear.md
      - methods/parametric.md
      - methods/proportional-hazards.md
      - methods/mean-regression.md
      - methods/empirical-likelihood.md
      - methods/kernel.md
      - methods/thresholds.md
  - Predict:
      - methods/forecasts.md
      - methods/scores.md
      - storing.md
  - Prepare the data:
      - inputs.md
      - methods/interval-censoring.md
      - methods/prevalent-cohorts.md
      - migrating.md
  - Evidence:
      - Validation: validation.md
      - Real cohorts: cohorts.md
      - Benchmarks: benchmarks.md
  - API:
      - Overview: api.md
      - api/estimators.md
      - api/analyses.md
      - api/data.md
  - Architecture: architecture.md

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.superfences
  - toc:
      permalink: true

extra_css:
  - style.css
extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-mml-chtml.js

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/filled_docstrings.py]
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
