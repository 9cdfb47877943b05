"""`doctor --write-test`: whether the SCIM service really adds and removes."""

from collections.abc import Iterator

from waldur_scim.scim.service import ScimService
from waldur_scim.scim.trial import try_writing
from waldur_scim_tools.cli.checks.check import FAIL, OK, Check


def check_writing(scim: ScimService, name: str) -> Iterator[Check]:
    account = scim.find(name.strip())
    if account is None:
        detail = f"the SCIM service has no user '{name}'"
        yield Check("write test", FAIL, detail, "give the username of an account to test on")
        return
    for step in try_writing(scim, account.id):
        yield Check(f"test {step.name}", OK if step.passed else FAIL, step.detail, step.fix)
