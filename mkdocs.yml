site_name: torchdprox
strict: true
theme: readthedocs
extra_css: [tables.css]
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions: [tables, fenced_code]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            show_if_no_docstring: true
            show_root_heading: true
            show_source: false
            docstring_options:
              warn_missing_types: false
nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Training:
      - streaming.md
      - optimizer.md
      - distributed.md
      - elastic.md
      - frameworks.md
      - sites.md
      - checkpoints.md
      - topologies.md
      - troubleshooting.md
  - Small models:
      - sparse-models.md
      - shrinking.md
      - operators.md
  - Research:
      - simulation.md
      - recipes.md
      - convex.md
      - theory.md
      - benchmarks.md
  - API reference: api.md
