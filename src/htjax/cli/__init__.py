"""The `htjax` command: arguments in; tables, progress and exit codes out."""
