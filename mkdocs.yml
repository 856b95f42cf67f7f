site_name: fastorch
strict: true
use_directory_urls: false  # so that the pages also open as files
exclude_docs: /hooks/
hooks: [docs/hooks/repository.py, docs/hooks/maths.py, docs/hooks/names.py]
watch: [README.md, examples, fastorch]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Getting started:
      - installation.md
      - lesson.md
      - tutorial.md
      - gallery.md
      - faq.md
  - Notebooks:
      - examples/paper_problem.ipynb.md
      - examples/ray_tracer.ipynb.md
      - examples/fama_outage.ipynb.md
      - examples/own_channel.ipynb.md
      - examples/sensing.ipynb.md
      - examples/own_network.ipynb.md
  - Tasks:
      - channels.md
      - ports.md
      - objectives.md
      - own.md
      - ensembles.md
      - pilots.md
      - studies.md
      - training.md
      - networks.md
      - derivatives.md
  - Reference:
      - api.md
      - reference/channels.md
      - reference/problems.md
      - reference/values.md
      - reference/solving.md
      - reference/options.md
      - reference/files.md
      - reference/pilots.md
      - reference/learning.md
      - reference/studies.md
      - reference/extending.md
      - methods.md
      - formats.md
      - glossary.md
  - Background:
      - model.md
      - bounds.md
      - reference/proofs.md
      - paper.md
      - performance.md
      - architecture.md

theme:
  name: material
  font: false  # web fonts would come from another host
  features:
    - content.code.copy
    - navigation.footer
    - navigation.tabs
    - search.highlight
extra_css: [site.css]

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: { returns_multiple_items: false, returns_named_value: false }
            docstring_section_style: list
            filters: ["!^_"]
            line_length: 88
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_attribute_values: false
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            show_symbol_type_heading: true
            show_symbol_type_toc: true
