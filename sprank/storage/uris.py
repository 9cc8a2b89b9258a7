"""Take a URI apart, so that its secrets go to the file system and nowhere else."""

import os
import re
from dataclasses import dataclass, field, replace
from urllib.parse import quote, unquote

# A secret may hold slashes. A bucket's name has no colon, but HDFS's host has a port.
_LOGIN = r"(?<!hdfs://)([^/:@?]*:.*?)@(?=[^/@?]*(?:[/?]|$))"
_URI = re.compile(rf"(.*?)://(?:{_LOGIN})?([^/?]*)/?([^?]*)\??(.*)", re.DOTALL)
_SERVER_OPTION = re.compile(r"(endpoint_override|scheme|region)=((?!%40)[^@])*")

GCS_SCHEMES = "gs", "gcs"
_GCS_RETRY_SECONDS = 2
"""Unless told, pyarrow repeats a request to GCS for 15 minutes before sprank hears of a failure."""


@dataclass(frozen=True)
class Uri:
    scheme: str
    login: str = field(repr=False)
    host: str
    key: str
    options: str = field(repr=False)

    @classmethod
    def parse(cls, text: str) -> "Uri | None":
        """None for a local path."""
        match = _URI.fullmatch(text)
        return cls(*match.groups("")) if match else None

    @property
    def root(self) -> str:
        """The bucket, with all that it takes to connect."""
        return replace(self, key="").text

    @property
    def text(self) -> str:
        """In full, with the login spelled as pyarrow needs it."""
        login = ":".join(quote(unquote(part), safe="") for part in self.login.split(":", 1))
        options = self.options and f"?{self.options}"
        return f"{self.scheme}://{login and f'{login}@'}{self.host}/{self.key}{options}"

    @property
    def server_options(self) -> str:
        """The options that say which server is meant. Any other might be a secret."""
        return "&".join(filter(_SERVER_OPTION.fullmatch, sorted(self.options.split("&"))))

    def with_few_retries(self) -> "Uri":
        """A limit that the user has given stands."""
        if self.scheme not in GCS_SCHEMES or "retry_limit_seconds=" in self.options:
            return self
        limit = f"retry_limit_seconds={_GCS_RETRY_SECONDS}"
        return replace(self, options=f"{self.options}&{limit}".removeprefix("&"))

    def __str__(self) -> str:
        colon = r":(?!\d+$).*" if self.scheme == "hdfs" else ":.*"
        host = re.sub(colon, ":...", self.host)  # a login that lacks its @
        key = self.key if host == self.host else ""
        return f"{self.scheme}://{host}{key and f'/{key}'}"


def path_of(text: str) -> str:
    """The local path that a `file:` URI names. Any other text stays as it is."""
    if not (uri := re.fullmatch(r"(?is)file:(?://(?:localhost)?)?(/(?!/).*)", text)):
        return text.removeprefix("file://")
    return uri[1] if os.path.lexists(uri[1]) else unquote(uri[1])  # some are not encoded


def without_secrets(where: object) -> str:
    """A path or URI as it was given, but without credentials and options."""
    return str(Uri.parse(str(where)) or where)
