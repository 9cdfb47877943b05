"""The list of blocked users, as an unreliable remote call that also tells the oracle."""

from waldur_scim.sync.state.blocks import Blocks


class RemoteBlocks:
    def __init__(self, centre, call):
        self._centre, self._call, self._blocks = centre, call, {}

    def read(self):
        return self._call(lambda: Blocks(self._blocks.values()))

    def find(self, keys):
        return self._call(lambda: Blocks(b for b in self._blocks.values() if b.key in keys))

    def put(self, block):
        self._call(lambda: self._change(self._blocks | {block.user: block}))

    def remove(self, block):
        self._call(lambda: self._change({u: b for u, b in self._blocks.items() if u != block.user}))

    def of(self, user):
        return self._blocks.get(user)

    def _change(self, blocks):
        self._blocks = blocks
        self._centre.set_blocked(blocks)
