"""The format in which steps, frames and designs are pickled."""

from typing import Any

# Raised whenever what a stored object holds changes, with a migration in its ``_upgrade``.
# Format 1 is that of release 0.1.0, which stamped only its steps, and format 2 that of 0.2.0.
STORED_FORMAT = 3


class Stored:
    """Stamps a pickle with its format, upgrades an older one, and refuses a later one."""

    def _upgrade(self, state: dict[str, Any], stored_format: int) -> None:
        """Change the attributes of an object stored in an older format into today's."""

    def __getstate__(self) -> dict[str, Any]:
        state: Any = super().__getstate__()
        return {**(state or {}), "_stored_format": STORED_FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        stored_format = state.pop("_stored_format", 1)
        if stored_format > STORED_FORMAT:
            raise ValueError(
                f"This {type(self).__name__} was stored by a later release of sklearn-sae. "
                "Upgrade to load it."
            )
        if stored_format < STORED_FORMAT:
            self._upgrade(state, stored_format)
        self._restore(state)

    def _restore(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
