"""The functions' structured log."""

from aws_lambda_powertools import Logger

# Named after the package, so that every module's standard logger writes through it.
logger = Logger(service="waldur_scim", utc=True)
