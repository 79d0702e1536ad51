site_name: jaxpc
theme: readthedocs
nav:
  - index.md
  - Using it:
      - concepts.md
      - labellings.md
      - constraints.md
      - learning.md
      - files.md
      - pictures.md
      - devices.md
      - limits.md
      - api.md
  - Behind it:
      - paper.md
      - departures.md
      - architecture.md
      - performance.md
markdown_extensions:
  - tables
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
            members_order: source
            show_root_heading: true
            show_source: false
            filters: ["!^_"]
