site_name: tiba_jax
site_dir: build/site
theme:
  name: material
  font: false
nav:
  - index.md
  - guide.md
  - equations.md
  - choosing.md
  - intervals.md
  - inverse.md
  - api.md
  - reference.md
  - accuracy.md
  - performance.md
  - devices.md
  - troubleshooting.md
  - Methods:
      - methods.md
      - methods/mapped.md
      - methods/marching.md
      - methods/sampled.md
      - methods/uniform.md
      - methods/batches.md
      - methods/calibration.md
  - paper.md
  - bibliography.md
validation:
  anchors: warn
markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
extra_javascript:
  - https://cdnjs.cloudflare.com/ajax/libs/mathjax/3.2.2/es5/tex-mml-chtml.min.js
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
