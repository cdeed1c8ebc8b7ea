# `mkdocs serve` shows the manual, with a reference that docs/site/hooks.py makes from the code.
site_name: streamsmc
theme:
  name: readthedocs
  highlightjs: false  # It would be fetched from another site.
exclude_docs: /site/
hooks: [docs/site/hooks.py]
strict: true
validation:
  anchors: warn
markdown_extensions: [mkdocs-click]
