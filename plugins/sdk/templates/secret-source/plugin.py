from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from playbook_sdk import Error, config, config_type, secret_source


@config_type
@dataclass
class Config:
    file: Annotated[Path, "The file that holds the secrets, as `NAME=VALUE` lines."]


@secret_source
def fetch(ref: str) -> str:
    """Returns the secret that `ref` names. An error must not quote any secret."""
    file = config(Config).file
    for line in file.read_text().splitlines():
        name, equals, secret = line.partition("=")
        if equals and name == ref:
            return secret
    raise Error(f"{file} has no `{ref}`")
