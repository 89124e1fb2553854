"""The [initial] section."""

from .values import File, Section


class Initial(Section):
    state: File | None = None
