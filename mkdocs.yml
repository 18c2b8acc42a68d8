site_name: Apodotiko
site_description: Serverless federated learning on uneven hardware, as a Kubernetes operator
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

# The site asks nothing of any other host, so it has no web fonts, and no repo_url, for which the theme calls an API.
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

extra_css: [manual.css]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            preload_modules: [apodotiko_tools]
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Overview: index.md
  - ML engineer:
      - tutorial.md
      - How to:
          - spreadsheets.md
          - study.md
          - own-data.md
          - columns.md
          - describe.md
          - table-models.md
          - exact-models.md
          - tasks.md
          - flower.md
          - evaluation.md
          - large-models.md
          - privacy.md
          - tracking.md
          - using-a-model.md
      - Reference:
          - api.md
          - Fields and Helm values: reference.md
  - Site's administrator:
      - site-start.md
      - How to:
          - sites.md
          - secure-aggregation.md
      - Reference:
          - site-security.md
  - Platform team:
      - platform-start.md
      - How to:
          - install.md
          - runtimes.md
          - operations.md
          - backup.md
      - Reference:
          - reliability.md
          - security.md
          - scale.md
  - Researcher:
      - research-start.md
      - How to:
          - strategies.md
      - Reference:
          - benchmarks.md
          - alternatives.md
  - Contributor:
      - architecture.md
      - contributing.md
