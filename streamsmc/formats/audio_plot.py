"""A picture of a time-varying spectrum, gathered in constant memory."""

from pathlib import Path

import numpy as np

from streamsmc.formats.pictures import Picture

_COLUMNS = 2048
_RANGE_DB = 70


class SpectrumPlot(Picture):
    """Keeps the sum of each run of spectra, and doubles the runs' length when it is full."""

    def __init__(self, path: Path, title: str, frequencies: np.ndarray) -> None:
        super().__init__(path, title)
        self._frequencies = frequencies
        self._sums, self._counts = np.zeros((_COLUMNS, len(frequencies))), np.zeros(_COLUMNS)
        self._run, self._rows = 1, 0

    def add(self, spectra: np.ndarray) -> None:
        for spectrum in spectra:
            if self._rows == self._run * _COLUMNS:
                for held in (self._sums, self._counts):
                    held[: _COLUMNS // 2] = held[::2] + held[1::2]
                    held[_COLUMNS // 2 :] = 0
                self._run *= 2
            self._sums[self._rows // self._run] += spectrum
            self._counts[self._rows // self._run] += 1
            self._rows += 1

    def save(self, seconds: float) -> None:
        used = max(1, np.count_nonzero(self._counts))
        levels = 10 * np.log10(self._sums[:used].T / self._counts[:used].clip(1) + 1e-30)
        figure = self.figure(11, 4.5)
        axes = figure.subplots()
        extent = (0, seconds or 1, 0, (self._frequencies[0] + self._frequencies[-1]) / 1000)
        top = levels.max()
        image = axes.imshow(
            levels, "magma", aspect="auto", origin="lower", extent=extent, vmin=top - _RANGE_DB
        )
        axes.set(xlabel="Time (s)", ylabel="Frequency (kHz)")
        axes.set_title(self.title, parse_math=False)
        figure.colorbar(image, label="Power density (dB of full scale per Hz)")
        figure.savefig(self.path)
