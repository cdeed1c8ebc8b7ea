"""Whoever reaches a Ray cluster that has no authentication can run code on all its nodes."""

import os
import re

from streamsmc.daemon.logs import log

_VARIABLE = "RAY_AUTH_MODE"
_OFFERED, _DEFAULT = (2, 52), (2, 61)  # The releases of Ray since which a token is.


def require_authentication(ray_version: str) -> None:
    """ValueError unless Ray asks for a token, or the user has said that it need not."""
    release = tuple(map(int, re.findall(r"\d+", ray_version)[:2]))
    mode = os.environ.get(_VARIABLE, "token" if release >= _DEFAULT else "").lower()
    if mode == "disabled":
        log.warning("Ray has no authentication: whoever reaches its ports can run any code")
    elif mode != "token" or release < _OFFERED:
        other = f", or start it and this with {_VARIABLE}=token" * (release >= _OFFERED)
        raise ValueError(
            f"Ray {ray_version} lets whoever reaches its ports run any code; upgrade it to 2.61 on "
            f"every node{other}. On a network that you trust, {_VARIABLE}=disabled allows that"
        )
