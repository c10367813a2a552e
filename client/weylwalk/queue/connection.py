"""How a command finds its service: a connection file, or the URL of a broker."""

import os
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Self
from urllib.parse import urlsplit

import tomli_w

from weylwalk.errors import InputError
from weylwalk.files.text import read_text
from weylwalk.files.toml import parse_toml
from weylwalk.model.arguments import as_path
from weylwalk.model.fields import fold_keys
from weylwalk.model.messages import brief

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
        if where is not None and not isinstance(where, str):
            where = str(as_path("connect", where))
        where = where or os.environ.get(ENVIRONMENT, "")
        if not where:
            raise InputError(
                f"no service is named: pass --connect FILE or set {ENVIRONMENT}; "
                "`weylwalk serve` writes that file"
            )
        if "://" in where:
            return cls(where)
        path = as_path("connect", where)
        path = path / "connection.toml" if path.is_dir() else path
        text, _ = read_text(path, 10**5)
        try:
            keys = fold_keys(parse_toml(text))
        except ValueError as error:
            raise InputError(f"{path} is not a connection file: {error}") from None
        version = str(keys.pop("format_version", FORMAT_VERSION)).strip().removesuffix(".0")
        if version != str(FORMAT_VERSION):
            problem = "upgrade this weylwalk" if version.isdecimal() else f"it should be {FORMAT_VERSION}"
            raise InputError(f"{path} has the format version {brief(version)}: {problem}")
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
