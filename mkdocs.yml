site_name: jaxgnep
theme: readthedocs
nav:
  - index.md
  - modelling.md
  - equilibria.md
  - solvers.md
  - kinks.md
  - derivatives.md
  - smoothing.md
  - leaders.md
  - batches.md
  - jax.md
  - sparse.md
  - trajectories.md
  - structure.md
  - failures.md
  - precision.md
  - compiling.md
  - plots.md
  - recipes.md
  - benchmarks.md
  - scoreboard.md
  - api.md
  - gams.md
  - nashopt.md
  - paper.md
  - architecture.md
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [.ci/signatures.py]
            show_source: false
            show_bases: false
            show_root_heading: true
            heading_level: 3
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
