site_name: jaxspike
nav:
  - index.md
  - choosing.md
  - Using it:
      - concepts.md
      - neurons.md
      - shapes.md
      - training.md
      - fitting.md
  - Files and the shell:
      - commands.md
      - formats.md
      - nir.md
  - Evidence:
      - paper.md
      - performance.md
  - Inside:
      - equations.md
      - architecture.md
      - extending.md
  - api.md
markdown_extensions: [tables, fenced_code]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            docstring_options: { warnings: false }
