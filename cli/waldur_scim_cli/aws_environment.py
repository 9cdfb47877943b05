"""The proxy and CA variables as botocore reads them, checked before it fails obscurely on one."""

import os
from urllib.parse import urlsplit

from botocore.exceptions import ProxyConnectionError
from botocore.utils import get_environ_proxies

from waldur_scim.aws.clients import client
from waldur_scim.http import environment


def check_aws_environment() -> None:
    environment.check_key_log()
    # The first takes the place of the second.
    own = os.environ.get("AWS_CA_BUNDLE")
    environment.check_trust("AWS_CA_BUNDLE" if own else "REQUESTS_CA_BUNDLE")
    _proxy()


def describe_aws_error(error: Exception) -> str:
    if not isinstance(error, ProxyConnectionError):
        return f"AWS: {error}"
    # botocore's own message quotes the proxy's URL.
    variable = proxy.variable if (proxy := _proxy()) else "HTTPS_PROXY"
    return f"the proxy in {variable} gave no connection to AWS; check {variable} and NO_PROXY"


def _proxy() -> environment.Proxy | None:
    endpoint = client("cloudformation").meta.endpoint_url
    # botocore has its own reading of NO_PROXY, and knows neither ALL_PROXY nor SOCKS.
    if not get_environ_proxies(endpoint):
        return None
    target = urlsplit(endpoint)
    return environment.named_proxy([target.scheme], ["http", "https"], str(target.hostname))
