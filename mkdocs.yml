site_name: jaxssm
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            separate_signature: true
            merge_init_into_class: true
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
              warn_unknown_params: false
theme: readthedocs
markdown_extensions: [tables, fenced_code, toc]
nav:
  - index.md
  - choosing.md
  - data.md
  - own-models.md
  - fitting.md
  - inference.md
  - Research models: [training.md, priors.md, simulators.md]
  - Families: [linear.md, nonlinear.md, discrete.md, multiplicative.md, diffusions.md, mixtures.md]
  - studies.md
  - accelerators.md
  - saving.md
  - extending.md
  - migrating.md
  - compilation.md
  - performance.md
  - glossary.md
  - reference.md
  - architecture.md
