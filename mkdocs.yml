site_name: jaxnerv
site_description: Neural video representations in JAX and Flax.
use_directory_urls: false  # so that the built pages also open from disk
exclude_docs: hooks/
not_in_nav: project/
hooks: [docs/hooks/outside.py, docs/hooks/flags.py]
watch: [jaxnerv]
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}

theme:
  name: material
  font: false
  icon: {logo: material/filmstrip}
  features: [navigation.tabs, navigation.sections, navigation.footer, content.code.copy]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default, primary: teal}
    - {media: "(prefers-color-scheme: dark)", scheme: slate, primary: teal}
extra_css: [theme/manual.css]
extra_javascript: [theme/slider.js]

markdown_extensions:
  - md_in_html
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/hooks/fields.py]
            members: false
            line_length: 80
            separate_signature: true
            show_attribute_values: false
            show_bases: false
            show_labels: false
            show_overloads: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_symbol_type_heading: true
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false, returns_named_value: false}

nav:
  - Get started:
      - index.md
      - first-steps.md
      - ideas.md
      - results.md
      - gallery.md
  - Guides:
      - With one video:
          - fit.md
          - codec.md
          - tasks.md
          - import-torch.md
      - With your own model:
          - meta-learning.md
          - adding-a-model.md
          - benchmark.md
          - performance.md
      - With a data set:
          - training.md
          - datasets.md
          - clusters.md
  - Papers:
      - Implemented:
          - metanerv.md
          - nerv.md
          - dnerv.md
          - cnerv.md
          - hinerv.md
          - cavinr.md
      - Our own methods:
          - general.md
          - predictive.md
          - grid.md
          - restoration.md
      - citations.md
  - Reference:
      - commands.md
      - Python:
          - python.md
          - api/files.md
          - api/learn.md
          - api/models.md
          - api/scores.md
          - api/benchmark.md
      - Formats:
          - video.md
          - file-format.md
          - file-format-predictive.md
      - The project:
          - architecture.md
          - robustness.md
          - contributing.md
