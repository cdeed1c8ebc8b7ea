"""What every plot shares."""

from pathlib import Path
from typing import Any

BLUE = "#0b63ce"


class Picture:
    """Refuses a bad path at once, before the long work whose result it will show."""

    def __init__(self, path: Path, title: str) -> None:
        from matplotlib.backend_bases import FigureCanvasBase

        if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
            raise ValueError(f"--plot {path} has no known ending; use .png, .svg or .pdf")
        if not path.parent.is_dir():
            raise ValueError(f"--plot {path}: there is no folder {path.parent}")
        self.path, self.title = path, title

    def figure(self, width: float, height: float) -> Any:
        from matplotlib.figure import Figure

        return Figure(figsize=(width, height), dpi=130, layout="constrained")
