"""A stack's secrets, from Secrets Manager."""

from aws_lambda_powertools.utilities.parameters import GetParameterError, SecretsProvider

from waldur_scim.aws.clients import client
from waldur_scim.aws.names import WEBHOOK_SECRET, Names
from waldur_scim.errors import SyncError
from waldur_scim.settings import parsers, secrets


class Secrets:
    def __init__(self, names: Names) -> None:
        self._names = names
        self._provider = SecretsProvider(boto3_client=client("secretsmanager"))

    def get(self, name: str, *, fresh: bool = False) -> str:
        """Empty until an operator has given the secret a value."""
        try:
            value = self._provider.get(
                self._names.secret(name), max_age=self._names.cache_seconds, force_fetch=fresh
            )
        except GetParameterError as error:
            if "ResourceNotFoundException" in str(error):
                return ""
            raise SyncError(f"{name} cannot be read from Secrets Manager: {error}") from None
        return value.decode(errors="replace") if isinstance(value, bytes) else str(value or "")

    def webhook_secret(self) -> str:
        try:
            return secrets.secret(parsers.trimmed(self.get(WEBHOOK_SECRET)))
        except ValueError as error:
            raise SyncError(f"{WEBHOOK_SECRET} {error}") from None
