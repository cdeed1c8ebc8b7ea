"""Which broker to use and how to be let in."""

import contextlib
import ssl
from typing import Annotated, Literal, Self
from urllib.parse import unquote, urlsplit

from pydantic import BeforeValidator, Field, SecretStr, field_validator, model_validator

from streamsmc.daemon.config.settings import Location, Seconds, Section, overridden, validate

DEFAULT_URL = "mqtt://127.0.0.1:1883"

_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}


class Broker(Section):
    """The [broker] table."""

    url: str = DEFAULT_URL
    """`mqtts://` is TLS, where the port defaults to 8883. `ws://` and `wss://` are WebSockets,
    where it defaults to 80 or 443, and the path to `/mqtt`."""
    embedded: bool = False
    """Serve that address with a built-in broker. It has no TLS, passwords, persistence or shared
    subscriptions, and takes 1,000 clients and packets of 16 MiB."""
    protocol: Annotated[Literal["auto", "3.1.1", "5"], BeforeValidator(str)] = "auto"
    """The version of MQTT. `auto` tries 5 first."""
    client_id: str | None = Field(None, min_length=1)
    """Names the session at the broker. By default it is made once, and kept in the state. Shards'
    sessions are named after it, as in `plant-gen1-shard0`."""
    keepalive: Seconds = Field(30, ge=1, le=65535)
    """A dead connection is noticed within twice this time. An MQTT 5 broker may set another."""
    redelivery_wait: Seconds | None = Field(None, le=3600)
    """How long after a reconnection readings with timestamps wait for older ones that the broker
    has yet to redeliver. By default 35 s if it behaves as NATS does, 3 s as aedes, and else 0."""
    username: str | None = None
    """The name to log in with."""
    password: SecretStr | None = None
    """Meant to be set by `STREAMSMC_BROKER__PASSWORD`."""
    password_file: Location | None = None
    """A file that holds the password. It is read at each connection."""
    ca_file: Location | None = None
    """Certificates to trust; by default the system's. Verification cannot be turned off."""
    cert_file: Location | None = None
    """A client certificate."""
    key_file: Location | None = None
    """The client certificate's key, without a passphrase."""

    @classmethod
    def at(cls, url: str | None = None) -> "Broker":
        """For a command's --broker. The other keys come from STREAMSMC_BROKER__* variables."""
        table = overridden({}).get("broker", {}) | {"embedded": False}
        return validate(cls, table | ({"url": url} if url else {}))

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: str) -> str:
        url = url if "://" in url else f"mqtt://{url}"
        if ":" in url.partition("://")[2].rpartition("@")[0]:
            raise ValueError(
                "a password in the address would show in process lists; "
                "use password_file or STREAMSMC_BROKER__PASSWORD"
            )
        with contextlib.suppress(ValueError):
            parts = urlsplit(url)
            if parts.scheme in _PORTS and parts.hostname and parts.port != 0:
                return url
        raise ValueError(
            f"{url!r} is not mqtt://HOST:PORT or ws://HOST:PORT/PATH; for TLS, mqtts:// or wss://"
        )

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        self.username = self.username or unquote(urlsplit(self.url).username or "") or None
        if self.password and self.password_file:
            raise ValueError("password and password_file are both set; keep one")
        if (self.password or self.password_file) and not self.username:
            raise ValueError("a password needs a username")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs a cert_file")
        if (self.ca_file or self.cert_file) and not self.secure:
            raise ValueError("certificates are set but url is not mqtts://, so TLS would be off")
        if self.embedded and (self.secure or self.username):
            raise ValueError("the embedded broker has no TLS and no passwords; use Mosquitto")
        if self.embedded and self.websocket:
            raise ValueError("the embedded broker serves no WebSocket; use mqtt:// in url")
        return self

    @property
    def secure(self) -> bool:
        return urlsplit(self.url).scheme in ("mqtts", "wss")

    @property
    def websocket(self) -> str:
        """The address of the WebSocket, or "" if the connection is plain TCP."""
        parts = urlsplit(self.url)
        if parts.scheme not in ("ws", "wss"):
            return ""
        address = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path or '/mqtt'}"
        return f"{address}?{parts.query}" if parts.query else address

    @property
    def protocols(self) -> list[str]:
        """The versions of MQTT to try, in order."""
        return ["5", "3.1.1"] if self.protocol == "auto" else [self.protocol]

    @property
    def host(self) -> str:
        return urlsplit(self.url).hostname or ""

    @property
    def port(self) -> int:
        parts = urlsplit(self.url)
        return parts.port or _PORTS[parts.scheme]

    def secret(self) -> str | None:
        """The password. Its file is read anew each time, so that it can be rotated."""
        if self.password_file is None:
            return self.password.get_secret_value() if self.password else None
        try:
            return self.password_file.read_text(encoding="utf-8-sig").rstrip("\r\n")
        except (OSError, UnicodeError) as error:
            reason = getattr(error, "strerror", "it is not UTF-8 text")
            raise ValueError(f"broker.password_file {self.password_file}: {reason}") from None

    def tls(self) -> ssl.SSLContext | None:
        """A context that verifies the broker's certificate and name."""
        if not self.secure:
            return None
        key = f"ca_file {self.ca_file}"
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
            if self.cert_file:
                key = f"cert_file {self.cert_file} or its key_file"
                # Without a password, OpenSSL would ask for one at the terminal.
                context.load_cert_chain(self.cert_file, self.key_file, password="")
        except OSError as error:
            raise ValueError(f"broker.{key} cannot be loaded: {error}") from None
        return context
