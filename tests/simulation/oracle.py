"""Who deserves what, straight from the stand-in Waldur's rows.

Written from the stated rules, before reading the engine. It must import nothing of the product.
"""

import re
from dataclasses import dataclass

_HOST = re.compile(r"[a-z0-9]([a-z0-9.-]*[a-z0-9])?")
_LOGIN = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.-]*")
_SSH_URL = re.compile(r"ssh://(?:[^@/]*@)?([^:/]*)(?::\d+)?/?")


@dataclass(frozen=True)
class Oracle:
    namespace: str
    resource_states: tuple[str, ...] = ("OK",)
    opted_in_only: bool = False
    offering_users_have_states: bool = True

    def deserved(self, world, now, blocked=()):
        """Return the values that each Waldur username should hold."""
        return {
            user.username: frozenset() if user.uuid in blocked else self._values(world, user, now)
            for user in world.users.values()
        }

    def given(self, world):
        """Return, for each value, the usernames to whom Waldur gives that login, role or none."""
        found = {}
        for account in world.offering_users.values():
            for host in self._hosts(world.offerings[account.offering]):
                value = f"{self.namespace}:res:{host}:{account.username}:act:ssh"
                found.setdefault(value, set()).add(world.users[account.user].username)
        return found

    def is_system_account(self, value):
        return value.endswith(":root:act:ssh")

    def is_ours(self, value):
        return value.startswith(f"{self.namespace}:res:") and value.endswith(":act:ssh")

    def _values(self, world, user, now):
        if not user.active:
            return frozenset()
        projects = {
            role.scope
            for role in world.roles.values()
            if role.user == user.uuid
            and role.active
            and role.scope_type == "project"
            and (role.expires is None or role.expires > now)
        }
        offerings = {
            resource.offering
            for resource in world.resources.values()
            if resource.project in projects and resource.state in self.resource_states
        }
        return frozenset(
            f"{self.namespace}:res:{host}:{account.username}:act:ssh"
            for account in world.offering_users.values()
            if account.user == user.uuid
            and account.offering in offerings
            and (account.state == "OK" or not self.offering_users_have_states)
            and _LOGIN.fullmatch(account.username or "")
            for host in self._hosts(world.offerings[account.offering])
            if _HOST.fullmatch(host)
        )

    def _hosts(self, offering):
        options = offering.plugin_options
        if options.get("enable_scim_entitlements") and options.get("scim_login_nodes"):
            return options["scim_login_nodes"]
        if self.opted_in_only:
            return []
        return [match[1] for url in offering.endpoints if (match := _SSH_URL.fullmatch(url))]
