site_name: sstream
site_dir: build/site
theme: {name: readthedocs, highlightjs: false}
hooks: [docs/generated_pages.py]
exclude_docs: "*.py"
strict: true
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
nav:
  - index.md
  - Start:
      - tutorial.md
      - pretrained.md
      - finetuning.md
      - glossary.md
  - Data:
      - packing.md
      - audio.md
      - language.md
      - segmenting.md
  - Training:
      - selftrain.md
      - methods.md
      - sequence.md
      - streaming.md
      - cluster.md
      - kaldi.md
  - Reference:
      - commands.md
      - api.md
      - config.md
      - formats.md
  - Figures:
      - results.md
      - benchmarks.md
  - Developing:
      - architecture.md
      - contributing.md
