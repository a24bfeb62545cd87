site_name: pcdemand
theme: readthedocs
use_directory_urls: false
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            docstring_section_style: list
            inherited_members: true
            heading_level: 2
            show_root_heading: true
            show_source: false
nav:
  - Start:
      - index.md
      - tutorial.md
      - choosing.md
  - Data and models:
      - data.md
      - models.md
      - command-line.md
  - Estimators:
      - censored.md
      - sampler.md
      - inference.md
      - logit.md
      - logit-tutorial.md
      - zeros.md
      - mpec.md
      - likelihood.md
      - dynamic.md
      - pyblp.md
  - After the fit:
      - results.md
      - analysis.md
      - comparison.md
      - long-runs.md
  - Applications:
      - migration.md
      - vouchers.md
      - migration-data.md
      - trade.md
  - Method and evidence:
      - method.md
      - inversion.md
      - replication.md
      - performance.md
  - Reference:
      - api.md
      - saved-format.md
      - development.md
