"""The settings of `--http-queries`: who may query a worker over HTTP."""

from dataclasses import dataclass, field


@dataclass(frozen=True, kw_only=True)
class HttpQuerySettings:
    """Who may use /query and the page."""

    token: str | None = field(default=None, repr=False)
    without_token: bool = False  # the user's choice to serve a network with no token
    hosts: tuple[str, ...] = ()  # the names that a Host header may have, besides the defaults
