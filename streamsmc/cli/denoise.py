"""`streamsmc denoise`: remove the noise from a recording of speech."""

from collections.abc import Callable, Iterator
from pathlib import Path

import click

from streamsmc.audio import Denoised, Denoiser
from streamsmc.cli._files import progress_bar
from streamsmc.formats.audio import AudioReader, write_audio
from streamsmc.formats.audio_plot import SpectrumPlot


@click.command()
@click.argument("source", metavar="IN", type=click.Path(dir_okay=False))
@click.argument("target", metavar="OUT", type=click.Path(dir_okay=False))
@click.option(
    "--noise-std",
    type=click.FloatRange(min=0),
    metavar="S",
    help="The level of white noise, where full scale is 1. [default: track the noise]",
)
@click.option("--seed", type=int, metavar="S", help="Makes the result repeatable.")
@click.option(
    "--plot", type=Path, metavar="PNG", help="Draw the clean signal's time-varying spectrum."
)
def denoise(
    source: str, target: str, noise_std: float | None, seed: int | None, plot: Path | None
) -> None:
    """Remove the noise from speech in a WAV, FLAC, Ogg or MP3 file.

    OUT has the length, rate, channels and scale of IN, in the format that its ending names.
    """
    with AudioReader(source) as audio:
        denoiser = Denoiser(audio.rate, channels=audio.channels, noise_std=noise_std, seed=seed)
        if noise_std and noise_std >= 1 and audio.subtype not in ("FLOAT", "DOUBLE"):
            raise ValueError(
                f"--noise-std is {noise_std:g}, but full scale is 1; "
                "divide a level in 16-bit counts by 32768"
            )
        picture = SpectrumPlot(plot, Path(source).name, denoiser.frequencies) if plot else None
        with (
            write_audio(target, audio.rate, audio.channels, audio.subtype) as write,
            progress_bar("Denoising") as show,
        ):
            for part in _parts(audio, denoiser, show):
                write(part.samples)
                if picture:
                    picture.add(part.spectra)
        if picture:
            picture.save((part.index + len(part.samples)) / audio.rate)


def _parts(
    audio: AudioReader, denoiser: Denoiser, show: Callable[[float], None]
) -> Iterator[Denoised]:
    for block in audio.blocks():
        yield (part := denoiser.extend(block))
        show(min(part.index / max(audio.frames, 1), 1))
    yield denoiser.flush()
