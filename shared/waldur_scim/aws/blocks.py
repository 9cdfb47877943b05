"""A stack's blocks, as SSM parameters. Like the settings, they outlive the stack and its tables."""

from collections.abc import Collection, Iterable
from typing import Any

from botocore.exceptions import BotoCoreError, ClientError

from waldur_scim.aws.clients import client
from waldur_scim.aws.names import Names
from waldur_scim.errors import SyncError
from waldur_scim.sync.state.blocks import Block, Blocks

_NAMES_PER_REQUEST = 10


def _blocks_in(replies: Iterable[Any]) -> Blocks:
    try:
        found = [parameter for reply in replies for parameter in reply["Parameters"]]
    except (BotoCoreError, ClientError) as error:
        raise SyncError(f"the blocked users cannot be read from SSM: {error}") from None
    return Blocks(Block.decode(parameter["Value"], parameter["Name"]) for parameter in found)


class ParameterBlocks:
    def __init__(self, names: Names) -> None:
        self._path = f"{names.parameter_path}/blocked"

    def read(self) -> Blocks:
        paginator = client("ssm").get_paginator("get_parameters_by_path")
        return _blocks_in(paginator.paginate(Path=self._path))

    def find(self, keys: Collection[str]) -> Blocks:
        names = [f"{self._path}/{key}" for key in sorted(keys)]
        return _blocks_in(
            client("ssm").get_parameters(Names=names[start : start + _NAMES_PER_REQUEST])
            for start in range(0, len(names), _NAMES_PER_REQUEST)
        )

    def put(self, block: Block) -> None:
        name = f"{self._path}/{block.key}"
        client("ssm").put_parameter(Name=name, Value=block.encode(), Type="String", Overwrite=True)

    def remove(self, block: Block) -> None:
        ssm = client("ssm")
        try:
            ssm.delete_parameter(Name=f"{self._path}/{block.key}")
        except ssm.exceptions.ParameterNotFound:
            return
