"""Where each frame of a stream of sound belongs: after the last, after a gap, or nowhere."""

from dataclasses import dataclass

from streamsmc.formats.audio_frames import Frame

_RESEND_FRAMES = 256  # A sequence number further back than this is a sender that began again.
_FIRST_FRAMES = 4
_LONGEST_GAP = 86_400  # Seconds. So is one that leaps further ahead than this.
_CLOCK_PULL = 0.01  # The share by which the sender's sample clock may run slow.


@dataclass(slots=True)
class Timeline:
    """Positions count samples of one channel, lost ones too. A pure function of the frames."""

    position: int = 0  # Of the next sample.
    time: float | None = None  # Its Unix time.
    sequence: int | None = None  # Of the last frame.
    length: int = 0  # Of the last frame, which lost ones are taken to share.
    paused: bool = True

    def refusal(self, frame: Frame) -> str | None:
        """Why a frame must be left out, if it must."""
        if frame.sequence is None or self.sequence is None:
            return None
        behind = self.sequence - frame.sequence
        restarted = frame.sequence <= 1 and (self.paused or self.sequence >= _FIRST_FRAMES)
        if not 0 <= behind <= _RESEND_FRAMES or restarted:
            return None
        return "late" if behind else "repeat"

    def begin(self, frame: Frame, length: int, arrival: float) -> int:
        """Move to the start of a frame of `length` samples. Return how many were lost before it."""
        lost = 0
        if frame.sequence is not None and self.sequence is not None:
            lost = max(frame.sequence - self.sequence - 1, 0) * self.length
            lost = lost if lost <= _LONGEST_GAP * frame.rate else 0
        self.advance(lost, frame.rate)
        # The network only ever adds delay, so the earliest that the arrivals allow is nearest.
        latest = arrival - length / frame.rate
        if frame.time is not None:
            self.time = float(frame.time)
        elif self.time is None or self.paused:
            self.time = latest
        else:
            self.time = min(latest, self.time + _CLOCK_PULL * length / frame.rate)
        self.sequence, self.length, self.paused = frame.sequence, length, False
        return lost

    def advance(self, samples: int, rate: int) -> None:
        self.position += samples
        if self.time is not None:
            self.time += samples / rate
