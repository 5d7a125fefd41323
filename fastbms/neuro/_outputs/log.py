"""Notes and failures, as they are logged."""

import logging
from collections.abc import Collection
from typing import NamedTuple

from ..._arrays.messages import printable
from ..._options import Spelling, spelled


class Log(NamedTuple):
    heading: str = ""  # of the notes, where they stand among other subjects'
    spelling: Spelling | None = None
    known: Collection[str] = ()  # the notes that another log has given

    def _warn(self, text: str) -> None:
        message = spelled(text, self.spelling)
        # The command line spells the options anew, from the record's ``with_options``.
        logger = logging.getLogger("fastbms")
        logger.warning("%s", printable(message), extra={"with_options": message})

    def note(self, text: str) -> None:
        if text not in self.known:
            self._warn(f"note: {self.heading}" + text)

    def failure(self, name: str, cause: str) -> None:
        self._warn(f"{name} failed: " + cause)


PLAIN_LOG = Log()
