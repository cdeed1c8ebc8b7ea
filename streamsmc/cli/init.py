"""`streamsmc init`: print a config to start from."""

from pathlib import Path

import click

_PACKAGE = Path(__file__).parent.parent
# A wheel carries the configs inside the package; a checkout has them beside it.
_SERVICES = next(p for p in (_PACKAGE / "services", _PACKAGE.parent / "services") if p.is_dir())


@click.command()
@click.argument("service", type=click.Choice(sorted(p.stem for p in _SERVICES.glob("*.toml"))))
def init(service: str) -> None:
    """Print a commented config for the daemon.

    \b
    streamsmc init sensors > streamsmc.toml
    """
    click.echo((_SERVICES / f"{service}.toml").read_bytes(), nl=False)
