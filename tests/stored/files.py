"""Finding samples and pins, and reading snapshots without the code under test."""

import gzip
import hashlib
import json
import lzma
import zlib
from pathlib import Path

import msgpack
import numpy as np

TESTS = Path(__file__).parents[1]
SAMPLES = TESTS / "samples"
_OPENERS = {".gz": gzip.decompress, ".xz": lzma.decompress}


def find_sample(stem):
    """The sample such as "backward-1", wherever among the tests it is kept; or None."""
    found = (path for path in TESTS.rglob(f"{stem}.*") if path.suffix not in (".json", ".txt"))
    return next(found, None)


def read_sample(stem):
    path = find_sample(stem)
    return _OPENERS.get(path.suffix, bytes)(path.read_bytes())


def checksum(stem):
    return hashlib.sha256(find_sample(stem).read_bytes()).hexdigest()


def read_pin(stem):
    return json.loads((SAMPLES / f"{stem}.pin.json").read_text())


def pinned(names):
    """The stems of all releases' pins for these names."""
    stems = (path.name.removesuffix(".pin.json") for path in SAMPLES.glob("*.pin.json"))
    return sorted(stem for stem in stems if name_of(stem) in names)


def name_of(stem):
    return stem.rpartition("-")[0]


def edited(snapshot, change):
    """The snapshot with each array replaced by `change(name, array)`."""
    magic, version, _, body = msgpack.unpackb(snapshot)
    content = msgpack.unpackb(body)
    for name, (dtype, shape, raw) in content["arrays"].items():
        array = change(name, np.frombuffer(raw, dtype).reshape(shape))
        content["arrays"][name][2] = array.astype(dtype).tobytes()
    body = msgpack.packb(content)
    return msgpack.packb([magic, version, zlib.crc32(body), body])


def with_other_seed(snapshot, number):
    """The same state, whose future draws are independent for each `number`. 0 changes nothing."""
    return edited(snapshot, lambda name, array: array ^ number << 20 if "seed" in name else array)
