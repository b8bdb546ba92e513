"""The environment variables that give client properties.

The list is fixed, and no prefix is mapped: Kubernetes sets KSKETCH_PORT and others for a service.
"""

import os

from ..errors import SettingsError
from .entries import Property, PropertyMap, locate
from .references import secret_in

_PASSWORD = "KSKETCH_SASL_PASSWORD"
PASSWORD_FILE = "KSKETCH_SASL_PASSWORD_FILE"
VARIABLES = {
    "KSKETCH_SECURITY_PROTOCOL": "security.protocol",
    "KSKETCH_SSL_CA_LOCATION": "ssl.ca.location",
    "KSKETCH_SASL_MECHANISM": "sasl.mechanism",
    "KSKETCH_SASL_USERNAME": "sasl.username",
    _PASSWORD: "sasl.password",
}


def from_environment() -> PropertyMap:
    """An empty variable counts as unset."""
    entries = {
        name: Property(value, variable, literal=True)
        for variable, name in VARIABLES.items()
        if (value := os.environ.get(variable))
    }
    if path := os.environ.get(PASSWORD_FILE):
        if "sasl.password" in entries:
            raise SettingsError(f"{_PASSWORD} and {PASSWORD_FILE} are both set; unset one")
        try:
            secret = secret_in(locate(path, None))
        except SettingsError as error:
            # The two variables are easily confused, so the path may be the password itself.
            cause = str(error).replace(str(locate(path, None)), "the file that it names")
            raise SettingsError(f"{PASSWORD_FILE}: {cause}") from None
        entries["sasl.password"] = Property(secret, PASSWORD_FILE, literal=True)
    return entries
