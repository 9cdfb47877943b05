"""Stands between a command and the emulator, to give the answers that only real AWS gives."""

import os
from contextlib import contextmanager

import httpx

from waldur_scim_tools.sandbox.server import Response, Server, json_response


@contextmanager
def aws_front(intercept):
    """Gives the address to use as AWS_ENDPOINT_URL. `intercept` is as a `Server`'s."""
    with httpx.Client(base_url=os.environ["AWS_ENDPOINT_URL"], timeout=120) as emulator:

        def forward(request):
            reply = emulator.request(
                request.method,
                request.path,
                params=request.query,
                headers=request.headers,
                content=request.body,
            )
            kept = {k: v for k, v in reply.headers.items() if k.startswith(("x-amz", "content-t"))}
            return Response(reply.status_code, reply.content, kept)

        with Server(forward) as server:
            server.intercept = intercept
            yield server.url


def lambda_error(status, code, message):
    return json_response(status, {"message": message}, {"x-amzn-ErrorType": code})
