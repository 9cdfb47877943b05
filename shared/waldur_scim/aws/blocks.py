"""A stack's blocks, as SSM parameters. Like the settings, they outlive the stack and its tables."""

from botocore.exceptions import BotoCoreError, ClientError

from waldur_scim.aws.clients import client
from waldur_scim.aws.names import Names
from waldur_scim.errors import SyncError
from waldur_scim.sync.state.blocks import Block, Blocks


class ParameterBlocks:
    def __init__(self, names: Names) -> None:
        self._path = f"{names.parameter_path}/blocked"

    def read(self) -> Blocks:
        pages = client("ssm").get_paginator("get_parameters_by_path").paginate(Path=self._path)
        try:
            found = [parameter for page in pages for parameter in page["Parameters"]]
        except (BotoCoreError, ClientError) as error:
            raise SyncError(f"the blocked users cannot be read from SSM: {error}") from None
        return Blocks(Block.decode(parameter["Value"], parameter["Name"]) for parameter in found)

    def put(self, block: Block) -> None:
        name = f"{self._path}/{block.key}"
        client("ssm").put_parameter(Name=name, Value=block.encode(), Type="String", Overwrite=True)

    def remove(self, block: Block) -> None:
        ssm = client("ssm")
        try:
            ssm.delete_parameter(Name=f"{self._path}/{block.key}")
        except ssm.exceptions.ParameterNotFound:
            return
