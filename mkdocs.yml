site_name: jaxspike
nav:
  - index.md
  - concepts.md
  - neurons.md
  - training.md
  - fitting.md
  - equations.md
  - paper.md
  - commands.md
  - formats.md
  - nir.md
  - performance.md
  - architecture.md
  - api.md
markdown_extensions: [tables, fenced_code]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            docstring_options: { warnings: false }
