# The hook uses the versions of the tools that CI uses.
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff, mypy and import layers
        entry: make lint
        language: system
        types_or: [python, pyi, jupyter]
        pass_filenames: false
