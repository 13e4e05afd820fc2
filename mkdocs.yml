site_name: streamhash
theme: readthedocs
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            show_root_heading: true
            show_source: false
            members_order: source
nav:
  - index.md
  - Tutorials:
      - tutorial-paper.md
      - tutorial-table.md
      - tutorial-log.md
      - tutorial-text.md
      - tutorial-corpus.md
      - coming-from.md
  - Guide:
      - files.md
      - input.md
      - lakes.md
      - tables.md
      - trees.md
      - text.md
      - training.md
      - histories.md
      - serving.md
      - dedupe.md
      - records.md
      - stores.md
      - similarity.md
      - installing.md
      - cluster.md
      - gpu.md
  - Reference:
      - glossary.md
      - api.md
      - reference.md
      - hashing.md
      - format.md
      - performance.md
      - paper.md
      - architecture.md
