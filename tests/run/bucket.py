"""A stand-in for gs:// and s3://. Like a bucket, it has no folders and takes only whole files."""

import io
import sys

import fsspec
from etils.epath import backend, gpath


class Bucket(fsspec.AbstractFileSystem):
    protocol = ("gs", "s3")
    cachable = False

    def __init__(self):
        super().__init__()
        self.objects, self.changes, self.lost_after = {}, 0, None
        self.lost_at = None  # the name of a file whose upload fails

    def ls(self, path, detail=True, **_):
        path, found = self._strip_protocol(path), {}
        for key, data in self.objects.items():
            if not path or key == path or key.startswith(f"{path}/"):
                name = "/".join(key.split("/")[: path.count("/") + 1 + bool(path)])
                kind = "file" if name == key else "directory"
                found[name] = {"name": name, "type": kind, "size": len(data)}
        if not found:
            raise FileNotFoundError(path)
        return list(found.values() if detail else found)

    def rm_file(self, path):
        self._change()
        self.objects.pop(self._strip_protocol(path), None)

    def _open(self, path, mode="rb", **_):
        if mode == "rb":
            return io.BytesIO(self.objects[path])
        assert mode == "wb"
        bucket = self

        class Upload(io.BytesIO):
            def __exit__(self, *_):
                if path.rpartition("/")[2] == bucket.lost_at:
                    bucket.lost_after = bucket.changes
                bucket._change()
                bucket.objects[path] = self.getvalue()

        return Upload()

    def _change(self):
        if self.changes == self.lost_after:
            raise ConnectionError("The connection was lost")
        self.changes += 1


def stand_in(monkeypatch):
    """Puts an empty bucket behind etils.epath, and the real clients out of its reach."""
    bucket = Bucket()
    for client in ("gcsfs", "s3fs"):
        monkeypatch.setitem(sys.modules, client, None)
    monkeypatch.setattr(gpath, "_is_tf_installed", lambda: False)
    monkeypatch.setattr(backend.fsspec_backend, "_get_filesystem", lambda name: bucket)
    return bucket
