site_name: rdsa-jax
theme:
  name: material
  font: false
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
nav:
  - Home: index.md
  - choosing.md
  - switching.md
  - minimize.md
  - training.md
  - loops.md
  - objectives.md
  - fitting.md
  - search.md
  - experiments.md
  - details.md
  - checkpoints.md
  - methods.md
  - auto.md
  - comparison.md
  - performance.md
  - devices.md
  - paper.md
  - reference.md
  - glossary.md
  - development.md
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            separate_signature: true
            docstring_options: {warn_unknown_params: true, warn_missing_types: false}
markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc: {permalink: true}
