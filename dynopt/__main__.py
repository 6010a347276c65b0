"""`python -m dynopt` is the `dynopt` command."""

from dynopt.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
