site_name: flower-tfl
strict: true
use_directory_urls: false
hooks: [docs/site/repository_pages.py]

# This theme ships its fonts and scripts. Its highlighter alone would come from another host.
theme:
  name: readthedocs
  highlightjs: false
extra_css: [docs/site/style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options:
              warn_unknown_params: false # a Study takes its keys as **keys
            docstring_section_style: list
            heading_level: 3
            members_order: source
            filters: ["!^_"]
            show_bases: false
            show_root_heading: true
            show_source: false

# Paths are from the repository's root.
nav:
  - Home: README.md
  - Run a study:
      - docs/tutorial.md
      - docs/study-file.md
      - docs/outcomes.md
      - docs/data.md
      - docs/estimators.md
      - docs/r.md
      - examples/README.md
  - Across institutions:
      - docs/deployment.md
      - docs/privacy.md
      - docs/flower-apps.md
      - clients/README.md
      - strategies/README.md
  - Method and evidence:
      - docs/method.md
      - docs/validation.md
      - docs/paper.md
      - docs/speed.md
  - Reference:
      - docs/api.md
      - docs/reference.md
      - CHANGELOG.md
  - The project:
      - CONTRIBUTING.md
      - docs/architecture.md
      - SECURITY.md
