"""`python -m streamsmc` is the `streamsmc` command."""

from streamsmc.cli import main

if __name__ == "__main__":
    main(prog_name="streamsmc")
