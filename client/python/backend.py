"""Builds the package for pip (PEP 517) with the standard library alone.

setuptools would have to be downloaded first, and the runners that sit behind
ratelord often cannot reach a package index.
"""

import base64
import hashlib
import io
import re
import tarfile
import zipfile
from pathlib import Path

ROOT = Path(__file__).parent
PROJECT = dict(re.findall(
    r'^([\w-]+) = "(.*)"$', (ROOT / "pyproject.toml").read_text(), re.M
))
RELEASE = f"{PROJECT['name']}-{PROJECT['version']}"
METADATA = f"""\
Metadata-Version: 2.2
Name: {PROJECT['name']}
Version: {PROJECT['version']}
Summary: {PROJECT['description']}
Requires-Python: {PROJECT['requires-python']}
""".encode()
WHEEL = b"Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n"


def _read(*patterns: str) -> dict[str, bytes]:
    return {
        path.relative_to(ROOT).as_posix(): path.read_bytes()
        for pattern in ("ratelord/*.py", "ratelord/py.typed", *patterns)
        for path in sorted(ROOT.glob(pattern))
    }


def build_wheel(directory: str, *_: object, **__: object) -> str:
    name, info = f"{RELEASE}-py3-none-any.whl", f"{RELEASE}.dist-info"
    files = {**_read(), f"{info}/METADATA": METADATA, f"{info}/WHEEL": WHEEL}
    record = ""
    with zipfile.ZipFile(Path(directory, name), "w") as wheel:
        for path, data in files.items():
            wheel.writestr(path, data)
            digest = base64.urlsafe_b64encode(hashlib.sha256(data).digest())
            record += f"{path},sha256={digest.decode()[:-1]},{len(data)}\n"
        wheel.writestr(f"{info}/RECORD", f"{record}{info}/RECORD,,\n")
    return name


def build_sdist(directory: str, *_: object, **__: object) -> str:
    name = f"{RELEASE}.tar.gz"
    files = {**_read("pyproject.toml", "backend.py"), "PKG-INFO": METADATA}
    with tarfile.open(Path(directory, name), "w:gz") as archive:
        for path, data in files.items():
            entry = tarfile.TarInfo(f"{RELEASE}/{path}")
            entry.size = len(data)
            archive.addfile(entry, io.BytesIO(data))
    return name
