"""`streamsmc init`: print a config to start from."""

import asyncio
import contextlib
from pathlib import Path

import click

_PACKAGE = Path(__file__).parent.parent
# A wheel carries the configs inside the package; a checkout has them beside it.
_SERVICES = next(p for p in (_PACKAGE / "services", _PACKAGE.parent / "services") if p.is_dir())
_NAMES = sorted(path.stem for path in _SERVICES.glob("*.toml"))


@click.command()
@click.argument("service", type=click.Choice(_NAMES), required=False)
@click.option(
    "--from-broker",
    "url",
    metavar="URL",
    help="Listen to this broker, and print a config for the sensors that are heard.",
)
@click.option(
    "--seconds",
    type=click.FloatRange(0, min_open=True),
    default=15,
    show_default=True,
    help="How long to listen. Ctrl-C ends it sooner.",
)
@click.option("--topic", default="#", show_default=True, help="Listen only to this filter.")
def init(service: str | None, url: str | None, seconds: float, topic: str) -> None:
    """Print a commented config for the daemon.

    \b
    streamsmc init --from-broker mqtt://127.0.0.1 > streamsmc.toml
    streamsmc init sensors > streamsmc.toml

    --from-broker finds numbers in JSON, msgpack, SenML, Influx lines and bare payloads, with their
    timestamps, time zones, and the fields that tell devices apart. Ids, settings and radio
    diagnostics are only listed in a comment. Units and device classes come from Home Assistant's
    discovery messages. Topics that are read alike share a pipeline.

    Nothing is published. Credentials come from the STREAMSMC_BROKER__ variables.
    """
    if (service is None) == (url is None):
        raise click.UsageError(f"Give either --from-broker URL or one of {', '.join(_NAMES)}.")
    if url is None:
        click.echo((_SERVICES / f"{service}.toml").read_bytes(), nl=False)
    else:
        click.echo(_from_broker(url, topic, seconds).encode(), nl=False)


def _from_broker(url: str, topic: str, seconds: float) -> str:
    from streamsmc.daemon.config.broker import Broker
    from streamsmc.daemon.config.topics import Filter
    from streamsmc.daemon.survey.listening import listen
    from streamsmc.daemon.survey.pipelines import MOST_TOPICS, Survey
    from streamsmc.daemon.survey.writing import write_config

    broker, survey, wanted = Broker.at(url), Survey(), Filter(topic)
    click.echo(f"Listening to {broker.url} for {seconds:g} s...", err=True)
    with contextlib.suppress(KeyboardInterrupt):
        asyncio.run(listen(survey, broker, topic, seconds))
    if not (pipelines := survey.pipelines(wanted)):
        heard = (
            f"none of {len(survey.heard):,} topics had a reading"
            if survey.heard
            else "nothing came"
        )
        raise ValueError(
            f"{heard}. Many devices speak only every few minutes, so try --seconds 300; "
            f"or check that this user may read {topic}"
        )
    if survey.is_full:
        click.echo(f"Note: only the first {MOST_TOPICS:,} topics count; see --topic", err=True)
    count = sum(len(pipeline.topics) for pipeline in pipelines)
    click.echo(f"Found readings on {count:,} of {len(survey.heard):,} topics.", err=True)
    return write_config(broker, pipelines)
