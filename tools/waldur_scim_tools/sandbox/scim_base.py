"""What the sandbox's SCIM services share: their path, their key check and their error body."""

from waldur_scim_tools.sandbox.server import Request, Response, json_response

BASE_PATH = "/scim/v2"
USER_SCHEMA = "urn:ietf:params:scim:schemas:core:2.0:User"


class ScimError(Exception):
    def __init__(self, status: int, detail: str, scim_type: str | None = None) -> None:
        super().__init__(detail)
        self.status, self.scim_type = status, scim_type

    def response(self) -> Response:
        body = {
            "schemas": ["urn:ietf:params:scim:api:messages:2.0:Error"],
            "status": str(self.status),
            "detail": str(self),
            **({"scimType": self.scim_type} if self.scim_type else {}),
        }
        return scim_response(self.status, body)


def scim_response(status: int, body: object) -> Response:
    return json_response(status, body, {"Content-Type": "application/scim+json"})


def admit(request: Request, api_key: str) -> str:
    """Check the key and the base path, and return the rest of the path."""
    headers = request.headers
    if headers.get("x-api-key") != api_key and headers.get("authorization") != f"Bearer {api_key}":
        raise ScimError(401, "Missing or invalid credentials.")
    if not request.path.startswith(f"{BASE_PATH}/"):
        raise ScimError(404, "No such endpoint.")
    return request.path.removeprefix(BASE_PATH)
