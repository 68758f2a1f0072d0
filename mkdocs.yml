site_name: ensemble
site_description: Ensembles, equilibria and stability maps of population models
site_dir: build/site
use_directory_urls: false  # So that the pages open from the disk, with no server.
exclude_docs: "*.py\n__pycache__/"

nav:
  - index.md
  - your-model.md
  - text-models.md
  - your-data.md
  - report.md
  - reading-a-map.md
  - conditions.md
  - attractors-and-bifurcations.md
  - seasons-and-events.md
  - noise.md
  - delays.md
  - gradients-and-fitting.md
  - big-sweeps.md
  - backends.md
  - command.md
  - coming-from.md
  - Papers:
      - papers/almanza_vasquez_2015.md
      - papers/beay_saija_2020.md
      - papers/beay_et_al_2020.md
      - papers/mahmud_mustapha_2021.md
      - papers/stephano_jung_2021.md
  - Reference:
      - glossary.md
      - methods.md
      - api.md
      - benchmarks.md
      - store-format.md
      - architecture.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

extra_javascript:
  - https://cdnjs.cloudflare.com/ajax/libs/mathjax/3.2.2/es5/tex-mml-chtml.js

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/fence_doctests.py]
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              # One entry may describe several arguments.
              warn_missing_types: false
              warn_unknown_params: false
            heading_level: 3
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
