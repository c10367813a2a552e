"""Records: small JSON files that carry a format version and a checksum of their own content."""

import json
from pathlib import Path

from weylwalk.errors import DamagedError
from weylwalk.store.group import FORMAT_VERSION, crc, require_version
from weylwalk.support.tables import Keys

RECORD = "result.json"
BATCH_RECORD = "batch.json"

Record = Keys


def _checksum(record: Record) -> int:
    content = {key: value for key, value in record.items() if key != "checksum"}
    return crc(json.dumps(content, sort_keys=True).encode())


def encode_record(record: Record) -> bytes:
    """Return the bytes of a record's file."""
    record = {"format_version": FORMAT_VERSION, **record}
    return json.dumps({**record, "checksum": _checksum(record)}, indent=1).encode()


def decode_record(data: bytes, source: str) -> Record:
    """Check and parse the bytes of a record. `source` names the file in an error."""
    try:
        record = json.loads(data)
        require_version(record["format_version"], source)
        if record.pop("checksum") != _checksum(record):
            raise ValueError
    except (ValueError, KeyError, TypeError):
        raise DamagedError(f"{source} is damaged: it does not match its checksum") from None
    return record


def load_record(path: Path) -> Record:
    """Read the record in a file."""
    return decode_record(path.read_bytes(), str(path))
