"""A zip of one JSON tree and its binary parts, with a version and a digest of each."""

import hashlib
import io
import json
import zipfile
import zlib
from typing import IO, Any

from pymcglm._errors import InputError
from pymcglm._memory import check_memory
from pymcglm.inference.record import FORMAT, check_format
from pymcglm.storage.values import Decoder, Encoder

_MANIFEST, _TREE = "manifest.json", "tree.json"
_PICKLE = b"\x80"


def pack(value: Any, compress: bool) -> bytes:
    encoder, buffer = Encoder(), io.BytesIO()
    tree = json.dumps(encoder.encode(value), allow_nan=False).encode()
    members = {_TREE: tree, **encoder.parts}
    digests = {name: hashlib.sha256(content).hexdigest() for name, content in members.items()}
    manifest = json.dumps({"package": "pymcglm", "format": FORMAT, "sha256": digests}).encode()
    method = zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in {_MANIFEST: manifest, **members}.items():
            archive.writestr(zipfile.ZipInfo(name), content, method, compresslevel=1)
    return buffer.getvalue()


def unpack(source: IO[bytes], label: str) -> Any:
    start = source.read(2)
    if start != b"PK":
        hint = "It is a pickle: if you trust it, open it with pickle.load." * (start[:1] == _PICKLE)
        raise InputError(f"{label} is not a file that fit.save() wrote. {hint}".strip())
    try:
        with zipfile.ZipFile(source) as archive:
            members = _checked_members(archive, label)
        return Decoder(members).decode(json.loads(members[_TREE]))
    except (InputError, MemoryError):
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError):
        raise InputError(f"{label} is truncated or damaged. Restore it from a copy.") from None
    except Exception as error:  # each library that reads a part has its own errors
        raise altered(label) from error


def altered(label: str) -> InputError:
    return InputError(f"{label} was altered or damaged after it was saved. Restore it from a copy.")


def _checked_members(archive: zipfile.ZipFile, label: str) -> dict[str, bytes]:
    names = archive.namelist()
    if _MANIFEST not in names and _TREE not in names:
        raise InputError(f"{label} is not a file that fit.save() wrote.")
    size = sum(member.file_size for member in archive.infolist())
    check_memory(3.0 * size, label, "Open it on a larger machine.")
    manifest = json.loads(archive.read(_MANIFEST))
    check_format(manifest)
    members = {name: archive.read(name) for name in names if name != _MANIFEST}
    digests = {name: hashlib.sha256(content).hexdigest() for name, content in members.items()}
    if manifest != {"package": "pymcglm", "format": manifest["format"], "sha256": digests}:
        raise altered(label)
    if manifest["format"] not in range(2, FORMAT + 1):  # format 1 was a pickle
        raise altered(label)
    return members
