"""Taking a model file apart, and putting it together with a checksum that fits."""

import hashlib
import io
import json
import zipfile

import numpy as np


def unpack(path):
    """The document, and the list of arrays."""
    with zipfile.ZipFile(path) as archive:
        names = [f"arrays/{number}.npy" for number in range(len(archive.namelist()) - 1)]
        arrays = [np.load(io.BytesIO(archive.read(name))) for name in names]
        return json.loads(archive.read("model.json")), arrays


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array, allow_pickle=True)
    return stream.getvalue()


def repack(path, document, arrays, checksum=True):
    """Write a model file as the manual describes it. An array may be given as its bytes."""
    members = [array if isinstance(array, bytes) else npy(array) for array in arrays]
    if checksum:
        parts = [json.dumps(document.get("model"), separators=(",", ":")).encode(), *members]
        digests = b"".join(hashlib.sha256(part).digest() for part in parts)
        document = {**document, "checksum": hashlib.sha256(digests).hexdigest()}
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("model.json", json.dumps(document))
        for number, member in enumerate(members):
            archive.writestr(f"arrays/{number}.npy", member)
    return path


def places(node, path=()):
    """The path to every value in a document; of a long list, only the first three items."""
    if isinstance(node, dict | list):
        for key in node if isinstance(node, dict) else range(len(node))[:3]:
            yield (*path, key)
            yield from places(node[key], (*path, key))


def follow(node, path):
    for key in path:
        node = node[key]
    return node
