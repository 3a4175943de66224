site_name: torchcream
site_description: Wideband direction finding with beam-split and mutual-coupling calibration, in PyTorch
strict: true
use_directory_urls: false # so that the site also opens from a folder

nav:
  - Start:
      - Overview: index.md
      - tutorial.md
  - Tasks:
      - calibration.md
      - sources.md
      - range.md
      - experiments.md
      - training.md
      - extending.md
  - Explanations:
      - joint.md
      - trust.md
      - methods.md
      - performance.md
      - architecture.md
  - Reference:
      - results.md
      - files.md
      - conventions.md
      - api.md
      - CONTRIBUTING.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

hooks: [scripts/site_hooks.py]
watch: [README.md, CONTRIBUTING.md, torchcream]

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [scripts/site_hooks.py]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            show_signature_annotations: true
            merge_init_into_class: true
            members_order: source
            docstring_section_style: list
            # One entry may describe several arguments, and the attributes' types are in their text.
            docstring_options: { warn_unknown_params: false, warn_missing_types: false, returns_multiple_items: false, returns_named_value: false }
