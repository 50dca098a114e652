# mkdocs build --strict -f .mkdocs.yml
site_name: fiml
theme:
  name: material
  font: false
hooks: [docs/mathml.py]
exclude_docs: |
  *.py
  __pycache__/
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
            inherited_members: true
            members_order: source
            filters: ["!^_"]
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
nav:
  - index.md
  - tutorial.md
  - syntax.md
  - data.md
  - ordinal.md
  - two_level.md
  - factored.md
  - density.md
  - kinds.md
  - intervals.md
  - interval-details.md
  - levels.md
  - output.md
  - saving.md
  - imputation.md
  - sensitivity.md
  - simulation.md
  - other-programs.md
  - lavaan.md
  - method.md
  - likelihood.md
  - paper.md
  - speed.md
  - limits.md
  - api.md
  - contributing.md
