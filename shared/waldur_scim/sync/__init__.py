"""The sync itself, with no knowledge of AWS.

Handlers and commands call `operations` to change things and `queries` to ask about them.
"""
