site_name: dasflow
theme: readthedocs
strict: true
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - Guides:
      - models.md
      - own-model.md
      - fields.md
      - running.md
      - which-filter.md
      - large.md
      - tuning.md
      - sweeps.md
      - files.md
      - dapper.md
  - Reference:
      - methods.md
      - reproductions.md
      - benchmarks.md
      - architecture.md
      - api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            members_order: source
            docstring_options:
              # Shapes and types are in the signatures.
              warn_missing_types: false
