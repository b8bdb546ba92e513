"""Takes secrets out of properties that are shown, and out of text that others have written."""

import re
from collections.abc import Mapping

from ...errors import SettingsError

HIDDEN = "[hidden]"

_SECRET_NAME = re.compile(
    r"password|secret|passphrase|key\.pem|oauthbearer\.config|jaas|user\.info|auth\.token"
)
# These may hold a secret among other things, as when a key is in its certificate's PEM.
_MIXED_NAME = re.compile(r"\.(pem|extensions|query|cmd)$")
# Wider than _IN_A_URL, for a value that is all URL and may be malformed.
_LOGIN_OR_QUERY = re.compile(r"^(\w+://)?.*(?=@)|(?<=\?).+", re.DOTALL)
_IN_A_URL = re.compile(r"(?<=://)[^\s/:@]*:\S*(?=@)")
# For a secret that has slipped into another property's value, as when two lines are joined.
_ASSIGNED = re.compile(r"((?:password|secret|passphrase|user\.info)=).*", re.IGNORECASE | re.DOTALL)
_DISTINCTIVE = 8  # a shorter secret is hidden only where it stands as a word
_NO_ADDRESS = re.compile(r"""[@="'{}]""")


def check_addresses(brokers: object, place: str) -> None:
    """Many messages show the brokers as they were given, so no login may be among them."""
    if _NO_ADDRESS.search(str(brokers)):
        raise SettingsError(
            f"{place}: the brokers must be HOST:PORT,... with no quotes and no login; "
            "a login goes in sasl.username and sasl.password"
        )


class Redactor:
    def __init__(self, properties: Mapping[str, object]) -> None:
        secrets = {
            value
            for name, value in properties.items()
            if isinstance(value, str) and value.strip() and _SECRET_NAME.search(name)
        }
        logins = (str(value) for name, value in properties.items() if name.endswith("user.info"))
        secrets |= {login.partition(":")[2].strip() for login in logins} - {""}
        patterns = [
            re.escape(secret)
            if len(secret) >= _DISTINCTIVE
            else rf"(?<!\w){re.escape(secret)}(?!\w)"
            for secret in sorted(secrets, key=len, reverse=True)
        ]
        self._secrets = re.compile("|".join(patterns) or "(?!)")

    def __call__(self, text: str) -> str:
        text = _IN_A_URL.sub(HIDDEN, self._secrets.sub(HIDDEN, text))
        return _ASSIGNED.sub(rf"\1{HIDDEN}", text)


def redact_properties(properties: Mapping[str, str]) -> dict[str, str]:
    """Sorted, and fit to be shown."""
    censor = Redactor(properties)

    def shown(name: str, value: str) -> str:
        if _SECRET_NAME.search(name) or _MIXED_NAME.search(name):
            return HIDDEN
        if name.endswith(("url", "proxy")):
            value = _LOGIN_OR_QUERY.sub(rf"\1{HIDDEN}", value)
        return censor(value)

    return {name: shown(name, value) for name, value in sorted(properties.items())}
