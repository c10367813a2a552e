"""How a command finds its service: a connection file, or the URL of a broker."""

import os
import tomllib
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Self
from urllib.parse import urlsplit

import tomli_w

from weylwalk.errors import InputError

FORMAT_VERSION = 1
ENVIRONMENT = "WEYLWALK_CONNECT"


def redacted(url: str) -> str:
    """The URL without its password or options."""
    scheme, _, rest = url.partition("://")
    return f"{scheme}://{rest.rpartition('@')[2].partition('?')[0]}"


@dataclass(frozen=True)
class Connection:
    broker: str = field(repr=False)
    store: str | None = None
    gateway: str | None = None
    token: str | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if not all(value is None or isinstance(value, str) for value in asdict(self).values()):
            raise InputError("broker, store, gateway and token must be strings")
        try:
            parts = urlsplit(self.broker)
            valid = parts.scheme in ("redis", "rediss") and bool(parts.hostname) and parts.port != 0
        except ValueError:
            valid = False
        if not valid:
            raise InputError("the broker must be a URL such as redis://host:6379/0 or rediss://host:6380/0")
        if self.gateway and not self.gateway.startswith(("http://", "https://")):
            raise InputError(f"the gateway must be an http:// or https:// URL, found {self.gateway!r}")

    @classmethod
    def load(cls, where: str | os.PathLike[str] | None) -> Self:
        where = os.fspath(where or os.environ.get(ENVIRONMENT, ""))
        if not where:
            raise InputError(
                f"no service is named: pass --connect FILE or set {ENVIRONMENT}; "
                "`weylwalk serve` writes that file"
            )
        if "://" in where:
            return cls(where)
        path = Path(where)
        path = path / "connection.toml" if path.is_dir() else path
        try:
            keys = tomllib.loads(path.read_text("utf-8-sig"))
        except OSError as error:
            raise InputError(f"cannot read the connection file {path}: {error.strerror}") from None
        except ValueError as error:
            raise InputError(f"{path} is not a connection file: {error}") from None
        if keys.pop("format_version", FORMAT_VERSION) != FORMAT_VERSION:
            raise InputError(f"{path} was written by a newer weylwalk: upgrade this one")
        if "broker" not in keys or not set(keys) <= set(cls.__dataclass_fields__):
            raise InputError(
                f"{path} is not a connection file: it takes broker, and optionally store, gateway and token"
            )
        if isinstance(store := keys.get("store"), str) and "://" not in store:
            keys["store"] = str(path.resolve().parent / store)
        return cls(**keys)

    def save(self, path: Path) -> None:
        from weylwalk.store.local import write_atomically

        keys = {"format_version": FORMAT_VERSION} | {k: v for k, v in asdict(self).items() if v is not None}
        write_atomically(path, tomli_w.dumps(keys).encode(), mode=0o600)
