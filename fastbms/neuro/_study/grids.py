"""Which subjects lie on another grid than most."""

from .._readers.images import Image


class Grids:
    """It holds one image of each grid."""

    def __init__(self) -> None:
        self._subjects: dict[Image, list[str]] = {}

    def add(self, subject: str, image: Image) -> None:
        like = next((like for like in self._subjects if not image.grid_difference(like)), image)
        self._subjects.setdefault(like, []).append(subject)

    @property
    def usual(self) -> Image | None:
        return max(self._subjects, key=lambda like: len(self._subjects[like]), default=None)

    def strays(self) -> dict[str, str]:
        """Those subjects, and how their grid differs."""
        usual, found = self.usual, dict[str, str]()
        for like, subjects in self._subjects.items():
            if usual and (difference := like.grid_difference(usual)):
                cause = f"its grid is not that of most subjects: {difference}"
                found |= dict.fromkeys(subjects, cause)
        return found
