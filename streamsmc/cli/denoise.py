"""`streamsmc denoise`: remove the noise from speech, recorded or live."""

import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import click

from streamsmc.audio import Denoised, Denoiser
from streamsmc.audio.denoiser import SAMPLE_SECONDS
from streamsmc.audio.separation import STEP
from streamsmc.cli._files import progress_bar
from streamsmc.cli._sound import listen, sound_options
from streamsmc.formats.audio import BLOCK, Sound, write_audio
from streamsmc.formats.audio_frames import Frame
from streamsmc.formats.audio_input import read_excerpt
from streamsmc.formats.audio_pipes import write_pipe
from streamsmc.formats.audio_plot import SpectrumPlot

_PATH = click.Path(dir_okay=False, allow_dash=True)


@click.command()
@click.argument("source", metavar="[IN]", type=_PATH, required=False)
@click.argument("target", metavar="OUT", type=_PATH, required=False)
@click.option(
    "--noise-sample",
    type=click.Path(dir_okay=False),
    metavar="FILE",
    help="A recording of the noise alone, to start from.",
)
@click.option(
    "--noise-std",
    type=click.FloatRange(min=0),
    metavar="S",
    help="Only for noise that is white and steady: its level, where full scale is 1.",
)
@click.option("--seed", type=int, metavar="S", help="Makes the result of --noise-std repeatable.")
@click.option(
    "--plot", type=Path, metavar="PNG", help="Draw the clean signal's time-varying spectrum."
)
@sound_options
def denoise(
    source: str | None,
    target: str | None,
    noise_sample: str | None,
    noise_std: float | None,
    seed: int | None,
    plot: Path | None,
    microphone: str | None,
    raw: Frame | None,
) -> None:
    """Remove the noise from speech.

    IN is a WAV, FLAC, Ogg, MP3, M4A, AAC or WebM file, or - for standard input. OUT has its length,
    rate, channels and scale, in the format that the ending names. OUT may be - for standard
    output, which is written as the sound comes: as WAV, or with --raw as raw samples.
    """
    if microphone is not None and target is None:
        source, target = None, source
    if target is None or (source is None) == (microphone is None):
        raise click.UsageError("Give IN and OUT, or --microphone and OUT.")
    if source == noise_sample == "-":
        raise click.UsageError("IN and --noise-sample cannot both be standard input.")
    if target == "-" and sys.stdout.isatty():
        raise ValueError("OUT is - and standard output is a terminal; pipe it to a player")
    with listen(source, microphone, raw) as sound:
        noise = noise_sample and read_excerpt(noise_sample, SAMPLE_SECONDS[1], raw).like(
            sound.rate, sound.channels
        )
        denoiser = Denoiser(
            sound.rate, channels=sound.channels, noise_sample=noise, noise_std=noise_std, seed=seed
        )
        if noise_std and noise_std >= 1 and sound.subtype not in ("FLOAT", "DOUBLE"):
            raise ValueError(
                f"--noise-std is {noise_std:g}, but full scale is 1; "
                "divide a level in 16-bit counts by 32768"
            )
        picture = SpectrumPlot(plot, Path(sound.name).name, denoiser.frequencies) if plot else None
        shape = sound.rate, sound.channels, sound.subtype
        bare = raw.sample_format if raw else ""
        output = write_pipe(*shape, bare) if target == "-" else write_audio(target, *shape)
        with output as write, progress_bar("Denoising", not sound.live) as show:
            for part in _parts(sound, denoiser, show):
                write(part.samples)
                if picture:
                    picture.add(part.spectra)
        if picture:
            picture.save((part.index + len(part.samples)) / sound.rate)


def _parts(sound: Sound, denoiser: Denoiser, show: Callable[[float], None]) -> Iterator[Denoised]:
    denoiser.flush()  # compiles and loads now, before a microphone is opened
    for block in sound.blocks(STEP * (sound.rate // 1000) if sound.live else BLOCK):
        yield (part := denoiser.extend(block))
        show(sound.share(part.index))
    yield denoiser.flush()
