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
    from streamsmc.daemon import pipeline

    for each in pipeline.build(settings):
        each.compile()
        source, model = each.config.subscribe, type(each.model).__name__
        click.echo(f"{each.name}: {source} -> {model} -> {each.template.text}/smoothed")
    click.echo(f"{path} is valid")
