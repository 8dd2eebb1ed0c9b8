site_name: ccle_torch
site_description: Conformal intervals and ellipsoids for multi-output networks, as one Lightning callback
strict: true
exclude_docs: tools/
hooks: [docs/tools/hooks.py]
watch: [README.md, ccle_torch, examples]

theme:
  name: material
  font: false # web fonts would be fetched from another site
  features: [content.code.copy, navigation.footer, navigation.sections]
  palette:
    - { media: "(prefers-color-scheme: light)", scheme: default }
    - { media: "(prefers-color-scheme: dark)", scheme: slate }
extra_css: [style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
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
            docstring_style: google
            # Some functions describe their arguments by pointing to another's, so not every argument is listed.
            docstring_options: { warn_missing_types: false }
            docstring_section_style: list
            filters: ["!^_", "!^extra_repr$"]
            inherited_members: true
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: index.md
  - tutorial.md
  - gallery.md
  - Guides:
      - guarantee.md
      - intervals.md
      - choosing.md
      - lightning.md
      - saving.md
      - distributed.md
      - libraries.md
      - streams.md
      - metrics.md
  - Reference:
      - reference/callback.md
      - reference/head.md
      - reference/results.md
      - reference/streams.md
      - reference/metrics.md
      - reference/theory.md
  - Background:
      - benchmarks.md
      - paper.md
      - architecture.md
