"""A plugin that uses each part of the SDK that needs the sandbox."""

import datetime
import math
import os
import random
import shutil
import uuid
from dataclasses import dataclass
from typing import Annotated, Any

from playbook_sdk import Mapping, action, capture, config, config_type, http, log

AT_IMPORT = random.random()


@config_type
@dataclass
class Config:
    day: str = ""


@dataclass
class Request:
    url: Annotated[str, "Where to send it."]
    file: str = ""


@action
def year(context: Mapping) -> int:
    log("looking")
    day = config(Config).day.encode("cp1252").decode()
    return datetime.datetime.strptime(day, "%Y-%m").year


@action
def unnamed(context: Mapping) -> None:
    __import__("wave")


@action
def diverge(context: Mapping) -> Mapping:
    return {"loss": math.nan, "range": (-math.inf, math.inf)}


@action
def draw(context: Mapping) -> None:
    print(AT_IMPORT, random.random(), random.Random().random(), uuid.uuid4(), os.urandom(8).hex())


@action
def shout(context: Mapping) -> list[Any]:
    done = capture("sh", ["-c", "tr a-z A-Z; echo $B >&2; exit 3"], b"hi", {"B": "b"})
    return [done.exit_code, done.stdout_text, done.stderr_text]


@action
def post(request: Request) -> list[str]:
    if not request.file:
        return http.request("POST", request.url, body=iter([b"a", b"b"])).success().text.split()[2:]
    with open(request.file, "rb") as file:
        return http.request("PUT", request.url, body=file).success().text.split()[2:3]


@action
def download(request: Request) -> int:
    with http.stream("GET", request.url) as response, open(request.file, "wb") as file:
        shutil.copyfileobj(response.success(), file)
    return os.path.getsize(request.file)


@action
def echo(request: Request) -> int:
    return len(http.request("POST", request.url, body=bytes(8 << 20)).body)
