"""streamsmc check"""

from pathlib import Path

import click

from streamsmc.daemon import config


@click.command()
@click.argument("path", metavar="CONFIG", type=click.Path(dir_okay=False, path_type=Path))
def check(path: Path) -> None:
    """Validate a config and compile its models, without connecting to anything."""
    settings = config.load(path)
    settings.broker.secret()
    settings.broker.tls()
    from streamsmc.daemon.pipelines import kinds
    from streamsmc.daemon.pipelines.readings.discovery import objections

    if found := objections(settings):
        raise ValueError("\n".join(found))
    for each in kinds.build(settings):
        each.compile()
        source, target = ", ".join(each.config.filters), f"{each.template.text}/{each.outputs[0]}"
        click.echo(f"{each.name}: {source} -> {each.title} -> {target}")
    click.echo(f"{path} is valid")
