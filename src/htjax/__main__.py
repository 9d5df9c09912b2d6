"""`python -m htjax` is the `htjax` command."""

from htjax.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
