site_name: dynopt
site_description: Optimisation methods as dynamical systems
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
extra_css:
  - extra.css
markdown_extensions:
  - md_in_html
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [.ci/docstrings.py]
            members: false
            inherited_members: true
            show_labels: false
            separate_signature: true
            show_attribute_values: false
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list
            docstring_options:
              warnings: false
              returns_multiple_items: false
              returns_named_value: false
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Tutorial: index.md
  - Gallery: gallery.md
  - How to:
      - how-to/own-method.md
      - how-to/largest-step.md
      - how-to/tune.md
      - how-to/data.md
      - how-to/noise.md
      - how-to/sympy.md
      - how-to/attractors.md
      - how-to/cycle.md
      - how-to/events.md
      - how-to/prove-convergence.md
      - how-to/minimize.md
      - how-to/fit.md
      - how-to/ode-file.md
      - how-to/own-search.md
  - Methods and their papers:
      - methods/index.md
      - methods/flows-and-maps.md
      - methods/two-balls.md
      - methods/double-penalty.md
      - methods/noisy-search.md
      - methods/tunneling.md
      - methods/piyavskii.md
  - Look up:
      - analyses.md
      - formulas.md
      - running.md
      - certified.md
      - command-line.md
      - model-files.md
      - files.md
      - performance.md
  - Reference:
      - Overview: api.md
      - reference/problems.md
      - reference/methods.md
      - reference/runs.md
      - reference/analyses.md
      - reference/solving.md
      - reference/files.md
      - reference/extending.md
  - For maintainers:
      - architecture.md
