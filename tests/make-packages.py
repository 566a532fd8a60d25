"""Makes the packages that the tests of environments install, and serves an index of them.

wheel FOLDER NAME VERSION [REQUIREMENT...]    a wheel with a module and a program
source FOLDER NAME VERSION                    a source tree that builds with no other package
conda FOLDER NAME VERSION [REQUIREMENT...]    a package with a program, in the channel FOLDER
serve FOLDER [USER:PASSWORD]                  prints its port, and then each request
"""

import base64
import hashlib
import http.server
import io
import json
import sys
import tarfile
import time
import zipfile
from pathlib import Path
from typing import Any, Optional

PLATFORMS = ["noarch", "linux-64", "linux-aarch64"]


def module(name: str, version: str) -> str:
    return f"VERSION = {version!r}\ndef main():\n    print({name!r}, VERSION)\n"


def write_wheel(
    folder: str, name: str, version: str, requirements: list[str], files: dict[str, str]
) -> str:
    info = f"{name}-{version}.dist-info"
    metadata = f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n"
    files = {
        **files,
        f"{info}/METADATA": metadata + "".join(f"Requires-Dist: {it}\n" for it in requirements),
        f"{info}/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        f"{info}/entry_points.txt": f"[console_scripts]\n{name} = {name}:main\n",
    }
    record = ""
    for path, text in files.items():
        digest = base64.urlsafe_b64encode(hashlib.sha256(text.encode()).digest()).rstrip(b"=")
        record += f"{path},sha256={digest.decode()},{len(text)}\n"
    files[f"{info}/RECORD"] = f"{record}{info}/RECORD,,\n"
    wheel = Path(folder, f"{name}-{version}-py3-none-any.whl")
    wheel.parent.mkdir(parents=True, exist_ok=True)
    with zipfile.ZipFile(wheel, "w") as archive:
        for path, text in files.items():
            archive.writestr(zipfile.ZipInfo(path), text)
    return wheel.name


def source(folder: str, name: str, version: str) -> None:
    tree = Path(folder)
    (tree / "src").mkdir(parents=True, exist_ok=True)
    (tree / "src" / f"{name}.py").write_text(module(name, version))
    (tree / "backend").mkdir(exist_ok=True)
    (tree / "backend/backend.py").write_text(Path(__file__).read_text())
    (tree / "pyproject.toml").write_text(
        '[build-system]\nrequires = []\nbuild-backend = "backend"\nbackend-path = ["backend"]\n'
        f'[project]\nname = "{name}"\nversion = "{version}"\nrequires-python = ">=3.9"\n'
    )


def build(folder: str, files: dict[str, str]) -> str:
    lines = Path("pyproject.toml").read_text().splitlines()
    name, version = (it.split('"')[1] for it in lines if it.startswith(("name", "version")))
    return write_wheel(folder, name, version, [], files)


def build_wheel(wheel_directory: str, *_: Any, **__: Any) -> str:
    return build(wheel_directory, {it.name: it.read_text() for it in Path("src").glob("*.py")})


def build_editable(wheel_directory: str, *_: Any, **__: Any) -> str:
    return build(wheel_directory, {f"{Path.cwd().name}.pth": f"{Path('src').absolute()}\n"})


def conda(folder: str, name: str, version: str, requirements: list[str]) -> None:
    index = {"name": name, "version": version, "build": "0", "build_number": 0}
    about: dict[str, Any] = {**index, "depends": requirements, "subdir": "noarch"}
    about["noarch"] = "generic"
    files = {
        f"bin/{name}": f"#!/bin/sh\necho {name} {version}\n",
        f"etc/conda/activate.d/{name}.sh": f'export {name.upper()}_DATA="$CONDA_PREFIX/share"\n',
    }
    if name == "python":
        # With these two files, the machine's Python takes the environment for its own.
        program = '#!/bin/bash\nexec -a "$0" /usr/bin/python3 "$@"\n'
        files = {"bin/python": program, "pyvenv.cfg": "home = /usr/bin\n"}
    paths = [
        {
            "_path": path,
            "path_type": "hardlink",
            "sha256": hashlib.sha256(text.encode()).hexdigest(),
            "size_in_bytes": len(text),
        }
        for path, text in files.items()
    ]
    files["info/files"] = "\n".join(files)
    files["info/paths.json"] = json.dumps({"paths_version": 1, "paths": paths})
    files["info/index.json"] = json.dumps(about)
    for platform in PLATFORMS:
        listing = Path(folder, platform, "repodata.json")
        listing.parent.mkdir(parents=True, exist_ok=True)
        if not listing.exists():
            listing.write_text(json.dumps({"info": {"subdir": platform}, "packages": {}}))
    package = Path(folder, "noarch", f"{name}-{version}-0.tar.bz2")
    with tarfile.open(package, "w:bz2") as archive:
        for path, text in files.items():
            entry = tarfile.TarInfo(path)
            entry.size = len(text)
            entry.mode = 0o755
            archive.addfile(entry, io.BytesIO(text.encode()))
    data = package.read_bytes()
    about |= {"sha256": hashlib.sha256(data).hexdigest(), "md5": hashlib.md5(data).hexdigest()}
    listing = package.with_name("repodata.json")
    known = json.loads(listing.read_text())
    known["packages"][package.name] = {**about, "size": len(data)}
    listing.write_text(json.dumps(known))


def serve(folder: str, login: Optional[str] = None) -> None:
    """Serves `/simple/NAME/` and the folder's files.

    A download waits while `hold` exists, and needs the query that the file `query` has, if any.
    """

    class Index(http.server.BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            print(self.command, self.path, flush=True)
            expected = login and "Basic " + base64.b64encode(login.encode()).decode()
            if login and self.headers["Authorization"] != expected:
                return self.send_error(401)
            path, _, query = self.path.partition("?")
            file = Path(folder, path.lstrip("/"))
            needed = Path(folder, "query")
            if needed.exists() and path.endswith(".whl") and query != needed.read_text():
                return self.send_error(403)
            if self.path.startswith("/simple/"):
                body = "".join(
                    f'<a href="/{it.name}#sha256={hashlib.sha256(it.read_bytes()).hexdigest()}" '
                    f'data-core-metadata="true">{it.name}</a>'
                    for it in Path(folder).glob(f"{file.name}-*.whl")
                ).encode()
            elif file.suffix == ".metadata":
                with zipfile.ZipFile(file.with_suffix("")) as wheel:
                    body = wheel.read(next(it for it in wheel.namelist() if "METADATA" in it))
            elif file.is_file():
                while Path(folder, "hold").exists():
                    time.sleep(0.02)
                body = file.read_bytes()
            else:
                return self.send_error(404)
            self.send_response(200)
            self.send_header("Content-Type", "text/html")
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            if self.command == "GET":
                self.wfile.write(body)

        do_HEAD = do_GET

    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Index)
    print("port", server.server_port, flush=True)
    server.serve_forever()


if __name__ == "__main__":
    kind, folder, *words = sys.argv[1:]
    if kind == "wheel":
        write_wheel(folder, words[0], words[1], words[2:], {f"{words[0]}.py": module(*words[:2])})
    elif kind == "source":
        source(folder, *words)
    elif kind == "conda":
        conda(folder, words[0], words[1], words[2:])
    else:
        serve(folder, *words)
