"""M4A, AAC and WebM, and compressed sound on a pipe, through PyAV: the extra `codecs`."""

import contextlib
import importlib.util
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from streamsmc.formats.audio import BLOCK, Sound
from streamsmc.formats.audio_pipes import Incoming

# FFmpeg also has formats, such as playlists, that would open other files or addresses.
_OPTIONS = {"format_whitelist": "mov,matroska,aac,mp3,ogg,flac,wav", "protocol_whitelist": "none"}
_LIVE_OPTIONS = {"probesize": "4096", "analyzeduration": "100000"}
_SUBTYPES = {"s16": "PCM_16", "s32": "PCM_24"}  # of lossless codecs


class CodecReader(Sound):
    """The first track of sound. Its rate and channels stay those of its start."""

    def __init__(self, source: Path | Incoming) -> None:
        self.name = str(source) if isinstance(source, Path) else source.name
        if not self.available():
            raise ValueError(
                f"{self.name} is M4A, AAC or WebM, which needs the extra `codecs`: pip install av"
            )
        import av

        self._av, self.live = av, isinstance(source, Incoming)
        with contextlib.ExitStack() as cleanup, self._explained("cannot be read as audio"):
            stream: Any = source.open("rb") if isinstance(source, Path) else source
            cleanup.callback(stream.close)
            options = _OPTIONS | (_LIVE_OPTIONS if self.live else {})
            container: Any = av.open(stream, "r", options=options, metadata_errors="replace")
            cleanup.callback(container.close)
            if not container.streams.audio:
                raise ValueError(f"{self.name} has no track of sound")
            decoded = container.decode(audio=0)
            # Only a decoded frame is sure of its rate: that of HE-AAC is twice the header's.
            if (first := next(decoded, None)) is None:
                raise ValueError(f"{self.name} has no samples{self._advice}")
            self._decoded, self._layout = itertools.chain([first], decoded), first.layout
            self.rate, self.channels = first.sample_rate, len(first.layout.channels)
            self.subtype = _SUBTYPES.get(first.format.packed.name, "LOSSY")
            self.frames = max(container.duration or 0, 0) * self.rate // av.time_base
            self._cleanup = cleanup.pop_all()

    @staticmethod
    def available() -> bool:
        return importlib.util.find_spec("av") is not None

    def close(self) -> None:
        self._cleanup.close()

    def blocks(self, size: int = BLOCK) -> Iterator[np.ndarray]:
        held = np.empty((0, self.channels))
        with self._explained("is damaged"):
            for frame in self._converted():
                held = np.concatenate([held, frame.to_ndarray().reshape(-1, self.channels)])
                *whole, held = np.split(held, range(size, len(held) + 1, size))
                yield from whole
                if self.stopped:
                    break
        yield from [held] * bool(len(held))

    def _converted(self) -> Iterator[Any]:
        """A broadcast may change its rate or channels, and a resampler takes only one kind."""
        for _, frames in itertools.groupby(self._decoded, lambda f: (f.rate, f.layout.name)):
            resampler = self._av.AudioResampler("dbl", self._layout, self.rate)
            for frame in itertools.chain(frames, [None]):
                yield from resampler.resample(frame)

    @property
    def _advice(self) -> str:
        return "; an M4A whose index is at its end must be given as a file" * self.live

    @contextlib.contextmanager
    def _explained(self, problem: str) -> Iterator[None]:
        try:
            yield
        except self._av.FFmpegError as error:
            raise ValueError(f"{self.name} {problem} ({error.strerror}){self._advice}") from None
